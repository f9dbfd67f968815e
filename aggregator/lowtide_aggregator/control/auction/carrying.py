"""How the circuits and phases enter an auction, whose own budget is only for the total."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.layout import Layout

# From seats and their bids, most urgent first, to the load that each bid adds.
Carry: TypeAlias = Callable[[Ints, Ints], Ints]


def carrier(layout: Layout, room_w: Floats) -> Carry | None:
    """None where every bid adds just its own power."""
    room_w = room_w.copy()
    room_w[SITE, 0] = np.inf
    if np.isinf(room_w).all() and (layout.real == 1).all():
        return None
    return partial(layout.carried_w, room_w=room_w)
