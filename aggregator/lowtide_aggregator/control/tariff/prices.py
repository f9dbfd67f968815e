"""Prices by the quarter hour, and an estimate of those that are not yet published."""

from collections.abc import Callable, Mapping
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Mask
from lowtide_common.auto import STEP_S

PAST_DAYS = 14  # An estimate reads no further back.
_DAY = 86400 // STEP_S
_MEMORY = 0.8  # What a day's prices count for, beside the next day's.
_OTHER_KIND = 0.3  # What a working day counts for in a weekend's estimate, and the reverse.


class Prices(NamedTuple):
    """Per kWh, for each quarter hour of a span."""

    buy: Floats
    sell: Floats  # What exported energy earns.
    published: Mask  # The rest is estimated.


# The prices as known now, for so many quarter hours from the one that starts at this time. None if
# there are none to go by. Control calls it, so it must not wait.
Quote = Callable[[int, int], Prices | None]


def estimated(
    known: Mapping[int, float], first_s: int, count: int, zone: tzinfo
) -> tuple[Floats, Mask] | None:
    """A price for each quarter hour, and which are in `known`, whose keys are their starts.

    Any other is the mean of past days at that time on the clock. None if there are none of those.
    """
    past = PAST_DAYS * _DAY
    starts_s = range(first_s - past * STEP_S, first_s + count * STEP_S, STEP_S)
    price = np.array([known.get(start_s, np.nan) for start_s in starts_s])
    has = np.isfinite(price)
    if has[past:].all():
        return price[past:], has[past:]
    if not has.any():
        return None
    times = [datetime.fromtimestamp(start_s, zone) for start_s in starts_s]
    clock = np.array([(60 * time.hour + time.minute) * 60 // STEP_S for time in times])
    is_weekend = np.array([time.weekday() >= 5 for time in times])
    at = np.flatnonzero(has)
    usual = np.empty((2, _DAY))
    for kind in 0, 1:
        weight = _MEMORY ** ((at[-1] - at) / _DAY) * np.where(
            is_weekend[at] == kind, 1, _OTHER_KIND
        )
        weights, sums = (
            np.bincount(clock[at], each, _DAY) for each in (weight, weight * price[at])
        )
        seen = np.flatnonzero(weights)
        usual[kind] = np.interp(range(_DAY), seen, sums[seen] / weights[seen], period=_DAY)
    return np.where(has, price, usual[is_weekend.astype(int), clock])[past:], has[past:]
