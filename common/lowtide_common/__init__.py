"""What boards and the aggregator share. One source for MicroPython and CPython."""
