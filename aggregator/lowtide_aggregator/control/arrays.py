"""The NumPy arrays that control code passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]


def grow(owner: object, seats: int, **fill: float) -> None:
    """Lengthen every per-seat array of `owner`, with zeros unless `fill` says otherwise."""
    for name, values in list(vars(owner).items()):
        if isinstance(values, np.ndarray):
            shape = (seats - len(values), *values.shape[1:])
            added = np.full(shape, fill.get(name, 0), values.dtype)
            setattr(owner, name, np.concatenate([values, added]))
