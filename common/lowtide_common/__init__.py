"""What boards and the aggregator share. One source for MicroPython and CPython."""

TYPE_CHECKING = 0  # MicroPython has no `typing` to take it from.


def const(value: int) -> int:
    """MicroPython's compiler folds any call of this name. CPython needs it defined."""
    return value
