"""From what the boards want to what they may have now, given what may still be flowing."""

import math

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.limit import guard
from lowtide_aggregator.control.ratings import Ratings

_ROUNDING_W = 1e-6


def targets_w(wanted_w: Ints, order: Ints, ratings: Ratings, floor_w: Ints, room_w: Floats) -> Ints:
    """Fit the wanted power into the room. Each floor is counted whether it is wanted or not."""
    extra_w = np.maximum(wanted_w - floor_w, 0)
    extra_w = guard.fit(extra_w, order, ratings.above(floor_w), room_w - floor_w @ ratings.shares)
    target_w = np.minimum(wanted_w, floor_w) + extra_w
    target_w = np.where(target_w >= ratings.min_w, target_w, 0)
    if np.isfinite(room_w[1:]).any():
        _top_up(target_w, wanted_w, order, ratings, floor_w, room_w)
    return target_w


def _top_up(
    target_w: Ints, wanted_w: Ints, order: Ints, ratings: Ratings, floor_w: Ints, room_w: Floats
) -> None:
    """A cut for one phase frees room on the total and on other phases. Hand that out."""
    counted_w = np.maximum(target_w, floor_w)
    spare_w = room_w - counted_w @ ratings.shares + _ROUNDING_W
    least_w = np.maximum(target_w + ratings.step_w, ratings.min_w)
    seats = order[least_w[order] <= wanted_w[order]]
    while True:
        needed_w = (least_w - counted_w)[seats, None] * ratings.shares[seats]
        seats = seats[((needed_w <= spare_w) | (needed_w == 0)).all(axis=1)]
        if not len(seats):
            return
        seat, seats = seats[0], seats[1:]
        shares, step_w = ratings.shares[seat], ratings.step_w[seat]
        most_w = counted_w[seat] + max((spare_w[shares > 0] / shares[shares > 0]).min(), 0)
        target_w[seat] = min(wanted_w[seat], most_w) // step_w * step_w
        spare_w -= max(target_w[seat] - counted_w[seat], 0) * shares


def next_grants_w(
    target_w: Ints,
    present_w: Ints,
    counted_w: Ints,
    order: Ints,
    ratings: Ratings,
    room_w: Floats,
    starts: float,
) -> Ints:
    """Cuts happen at once. A raise waits until it fits beside everything that is still counted."""
    grant_w = np.minimum(target_w, present_w)
    seats = order[target_w[order] > present_w[order]]
    starting = present_w[seats] == 0
    seats = seats[~starting | (np.cumsum(starting) <= starts)]
    added_w = np.maximum(target_w[seats] - counted_w[seats], 0)[:, None] * ratings.shares[seats]
    spare_w = room_w - counted_w @ ratings.shares + _ROUNDING_W
    fits = ((np.cumsum(added_w, axis=0) <= spare_w) | (ratings.shares[seats] == 0)).all(axis=1)
    grant_w[seats[fits]] = target_w[seats[fits]]
    return grant_w


class Stagger:
    """Allows so many starts a second."""

    def __init__(self, spread_s: int) -> None:
        self._spread_s = spread_s
        self._second = self._used = 0

    def allowance(self, seats: int, now_s: float) -> float:
        if int(now_s) != self._second:
            self._second, self._used = int(now_s), 0
        return math.ceil(seats / self._spread_s) - self._used if self._spread_s else math.inf

    def spend(self, starts: int) -> None:
        self._used += starts
