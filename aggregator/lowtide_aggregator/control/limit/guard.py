"""The guard's arithmetic: fit what the boards won under the limit."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.ratings import Ratings

_ROUNDING_W = 1e-6  # Thirds of a three-phase charger do not add up exactly.


def fit(wanted_w: Ints, order: Ints, ratings: Ratings, room_w: Floats) -> Ints:
    """Lower the least urgent cars to their minimum current, and pause them if that is not enough.

    `room_w` is what all the chargers may take together: in total, and on each phase.
    """
    power_w = wanted_w.copy()
    for shares, room in zip(ratings.shares.T, room_w + _ROUNDING_W, strict=True):
        if shares @ power_w <= room:
            continue
        seats = order[(power_w[order] > 0) & (shares[order] > 0)]
        share, min_w, step_w = shares[seats], ratings.min_w[seats], ratings.step_w[seats]
        floor_w = np.where(np.cumsum(min_w * share) <= room, min_w, 0)
        extra_w = np.where(floor_w > 0, power_w[seats] - floor_w, 0)
        before = np.cumsum(extra_w * share) - extra_w * share
        left_w = (room - floor_w @ share - before) / share
        power_w[seats] = floor_w + np.clip(left_w // step_w * step_w, 0, extra_w).astype(np.int64)
    return power_w
