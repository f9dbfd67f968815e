"""Keeps the cars under the peak that is paid for already. docs/bill.md has the rule.

It is a budget of energy for each window, and no fuse: it only lowers what the limits allow.
"""

from collections.abc import Callable

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.limit.allocation import targets_w
from lowtide_aggregator.control.limit.lookahead import Lookahead
from lowtide_aggregator.control.limit.precedence import Cars, Precedence
from lowtide_aggregator.control.tariff import Peaks
from lowtide_aggregator.control.timing import METER_S
from lowtide_common.auto import STEP_S

_NIGHT_S = 12 * 3600  # The time that a car with no stated departure is given.
_FULL = 0.95  # The peak is raised once the cars need more than this share of the room under it.
_RAISE_SHARE = 0.98  # Of the level. A car that is raised to the very level would soon be cut.
_HALVINGS = 10
_MARGIN_S = 3600  # With less slack, a board's own margin explains why it bids as urgent.
_MIN_ON_S = 360  # A board's least time on, and a review's delay.


class Budget:
    def __init__(self, peaks: Peaks) -> None:
        self.peaks = peaks
        self.level_w = np.inf  # The mean that the open window may reach.
        self._due_w: Ints = np.zeros(0, np.int64)  # What each car may take whatever the level.
        self._idle_s: Floats = np.zeros(0)  # When its car last drew nothing.
        self._doubted_s: Floats = np.zeros(0)  # Until when a high bid is not believed.
        self._was_high: Mask = np.zeros(0, bool)
        self._unix_s = 0.0

    def follow(self, unix_s: float, metered_w: tuple[float, float] | None) -> None:
        """Set the time. `metered_w` is the total load and the base load since the last call."""
        if metered_w and 0 < (seconds := unix_s - self._unix_s) <= METER_S:
            self.peaks.note(self._unix_s, seconds, *metered_w)
        self._unix_s = unix_s

    def lift(self) -> None:
        self.level_w = np.inf

    def review(
        self, cars: Cars, wanting: Mask, keen: Mask, layout: Layout, base_w: Floats
    ) -> Floats:
        """Set the level. Returns the room under it in each step, given the base load in each.

        A `keen` car has no firm departure, and bids as if it may well leave soon.
        """
        free_w, least_w = self.peaks.free_w(self._unix_s), layout.min_w * layout.real * wanting
        # A level under which some car can never start would save nothing but its charge.
        lowest_w = np.median(base_w[: _NIGHT_S // STEP_S]) + least_w.max(initial=0)
        level_w = np.maximum(free_w, lowest_w / _RAISE_SHARE**2 * least_w.any())

        def room_w(raised_w: float) -> Floats:
            under_w = _RAISE_SHARE * np.maximum(level_w, raised_w) - base_w
            return np.where(under_w >= least_w[wanting].min(initial=np.inf), under_w, 0)

        raised_w, self._due_w = 0.0, np.zeros_like(cars.power_w)
        if self.peaks.capacity.departures_may_raise:
            self._due_w = _due_w(cars, self._urgent(cars, cars.at_top | keen), layout)
            seats = np.flatnonzero(wanting & (cars.work_s > 0) & ~cars.last)
            if len(seats):
                most_w = (base_w.max() + layout.max_w[seats].sum()) / _RAISE_SHARE
                raised_w = _least(lambda each: _fits(cars, seats, layout, room_w(each)), most_w)
        self.level_w = max(float(level_w[0]), raised_w)
        return room_w(raised_w)

    def capped_w(
        self,
        target_w: Ints,
        held_w: Ints,
        precedence: Precedence,
        layout: Layout,
        base_w: tuple[float, float],
    ) -> Ints:
        """`base_w` is the usual base load, and the highest of late. `held_w` is what is granted."""
        if np.isinf(self.level_w):
            return target_w
        allowance_w = self.peaks.allowance_w(self._unix_s, self.level_w)
        # What a window has saved lets a car ride out a kettle. To start one on it would mean a
        # stop when the window ends.
        raise_w = min(allowance_w, self.level_w) * _RAISE_SHARE - base_w[1]
        kept_w = layout.load_w(np.minimum(held_w, target_w))[SITE, 0]
        exempt_w = np.minimum(target_w, self._due_w)
        room_w = min(allowance_w - base_w[0], max(raise_w, kept_w))
        table_w = _site_table_w(np.array(max(room_w, layout.load_w(exempt_w)[SITE, 0])), layout)
        return targets_w(target_w, precedence, layout, exempt_w, table_w)

    def _urgent(self, cars: Cars, is_high: Mask) -> Mask:
        """A board also bids at the top, for a slot, to keep on a car that has only just started."""
        now_s = self._unix_s
        grow(self, len(is_high))
        is_new = cars.running & (now_s - self._idle_s < _MIN_ON_S)
        self._doubted_s[is_high & ~self._was_high & is_new] = now_s + STEP_S
        self._idle_s[~cars.running], self._was_high = now_s, is_high
        return is_high & ((now_s >= self._doubted_s) | (cars.left_s - cars.work_s < _MARGIN_S))


def _due_w(cars: Cars, is_urgent: Mask, layout: Layout) -> Ints:
    """For the cars that cannot wait: the pace that their need calls for, or else full power."""
    # Urgency that the told need does not explain comes from a guarantee, a habit of leaving
    # early, or a board that tells nothing.
    is_paced = (cars.left_s - cars.work_s < _MARGIN_S) & ~cars.at_once
    mean_w = np.ceil(cars.power_w * cars.work_s / np.maximum(cars.left_s, 1))
    due_w = np.minimum(np.where(is_paced, mean_w, np.inf), layout.max_w).astype(np.int64)
    return layout.round_up(due_w * ((is_urgent | cars.at_once) & ~cars.last))


def _fits(cars: Cars, seats: Ints, layout: Layout, room_w: Floats) -> bool:
    power_w, work_s, left_s = cars.power_w[seats], cars.work_s[seats], cars.left_s[seats]
    left_s = np.where(np.isfinite(left_s), left_s, np.maximum(_NIGHT_S, 2 * work_s))
    ahead = Lookahead(layout, seats, power_w, work_s, left_s, _site_table_w(room_w, layout))
    return bool(ahead.pressure(np.zeros(len(cars.power_w)), STEP_S).max() <= _FULL)


def _least(is_enough: Callable[[float], bool], high_w: float) -> float:
    if is_enough(low_w := 0.0):
        return low_w
    for _ in range(_HALVINGS):
        middle_w = (low_w + high_w) / 2
        low_w, high_w = (low_w, middle_w) if is_enough(middle_w) else (middle_w, high_w)
    return high_w


def _site_table_w(total_w: Floats, layout: Layout) -> Floats:
    """Tables that limit the site's total, and nothing else."""
    table_w = np.full((*total_w.shape, len(layout.circuits), 4), np.inf)
    table_w[..., SITE, 0] = total_w
    return table_w
