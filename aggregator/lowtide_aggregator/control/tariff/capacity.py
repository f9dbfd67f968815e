"""Capacity tariffs: the month's highest windows of import, and how much more is free."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from functools import lru_cache

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_common.auto import STEP_S, STEPS

_BASE_DAYS = 14
_LAST_S = 60  # What is left of a window's budget is spread over at least this long.


@dataclass(frozen=True)
class Capacity:
    """A month is billed by the mean of its `top` windows, each the mean power imported in it."""

    window_s: int = 900
    top: int = 1
    different_days: bool = False  # Only the highest window of each day counts.
    months: frozenset[int] = frozenset(range(1, 13))
    weekdays: frozenset[int] = frozenset(range(7))  # Monday is 0.
    hours: frozenset[int] = frozenset(range(24))
    floor_w: float = 0  # Billed in any case.
    price: float = 0  # Per kW and month.
    # In place of a price: rising pairs of the watts at which a step ends and its price a month.
    # Anything beyond the last costs what the last does.
    steps: tuple[tuple[float, float], ...] = ()
    departures_may_raise: bool = True

    def counts(self, time: datetime) -> bool:
        return (
            time.month in self.months
            and time.weekday() in self.weekdays
            and time.hour in self.hours
        )

    def cost(self, billed_w: float) -> float:
        billed_w = max(billed_w, self.floor_w)
        if not self.steps:
            return self.price * billed_w / 1000
        return next((price for end_w, price in self.steps if billed_w < end_w), self.steps[-1][1])

    def ceiling_w(self, billed_w: float) -> float:
        """The most that costs no more than `billed_w` does."""
        billed_w = max(billed_w, self.floor_w)
        if not self.steps:
            return billed_w if self.price else math.inf
        return next((end_w for end_w, _ in self.steps[:-1] if billed_w < end_w), math.inf)


class Peaks:
    """Follows a site's import. It holds one month of peaks, and the base load's of two weeks."""

    def __init__(self, capacity: Capacity, zone: tzinfo) -> None:
        self.capacity, self._zone = capacity, zone
        self._counted = lru_cache(2 * STEPS)(self._time_if_counted)
        self._month = (0, 0)
        self._tops_w: dict[object, float] = {}  # By the day, or by the window's start.
        self._base_w: dict[date, float] = {}  # Each day's highest window without the cars.
        self._start_s = self._until_s = -math.inf
        self._sums = np.zeros(3)  # In the open window: the time seen, the import and the base's.

    def note(self, from_s: float, seconds: float, total_w: float, base_w: float) -> None:
        """The site took `total_w` for so long. Time that was noted before is passed over."""
        end_s = from_s + seconds
        if end_s < self._start_s - self.capacity.window_s:  # The clock was set back.
            self._close()
            self._until_s = from_s
        while (from_s := max(from_s, self._until_s)) < end_s:
            if (start_s := self._window_s(from_s)) != self._start_s:
                self._close()
                self._start_s = start_s
            self._until_s = min(end_s, start_s + self.capacity.window_s)
            self._sums += (self._until_s - from_s) * np.maximum((1, total_w, base_w), 0)
            if self._until_s == start_s + self.capacity.window_s:
                self._close()

    def billed_w(self, unix_s: float) -> float:
        """The mean of the highest windows that have ended in this time's month, or the floor."""
        tops_w = self._highest_w(self._time(unix_s))
        return max(sum(tops_w) / self.capacity.top, self.capacity.floor_w)

    def cost(self, unix_s: float) -> float:
        """What this time's month costs so far. It is nothing in a month that does not count."""
        counts = self._time(unix_s).month in self.capacity.months
        return self.capacity.cost(self.billed_w(unix_s)) if counts else 0

    def free_w(self, unix_s: float) -> Floats:
        """For each quarter hour from this one, the import that adds nothing to the bill."""
        first_s = int(unix_s - unix_s % STEP_S)
        free_w, by_day_w = np.full(STEPS, np.inf), dict[date, float]()
        for step in range(STEPS):
            if time := self._counted(first_s + step * STEP_S):
                if time.date() not in by_day_w:
                    by_day_w[time.date()] = self._level_w(time)
                free_w[step] = by_day_w[time.date()]
        return free_w

    def allowance_w(self, unix_s: float, level_w: float) -> float:
        """The power from now on with which the window ends on a mean of `level_w`."""
        start_s = self._window_s(unix_s)
        if start_s != self._start_s or math.isinf(level_w):
            return level_w
        seen_s, used_ws, _ = self._sums.tolist()
        left_s = max(start_s + self.capacity.window_s - unix_s, _LAST_S)
        return float(level_w + (level_w * seen_s - used_ws) / left_s)

    def _level_w(self, time: datetime) -> float:
        """Every window from `time` on may reach this."""
        capacity = self.capacity
        # The base load alone will all but surely reach its usual daily peak again.
        usual_w = statistics.median(self._base_w.values() or [0])
        tops_w = [max(each, usual_w) for each in self._highest_w(time)]
        ceiling_w = capacity.ceiling_w(sum(tops_w) / capacity.top)
        # The lower peaks can all be replaced by what the higher ones leave of the ceiling.
        level_w = min(
            (capacity.top * ceiling_w - sum(tops_w[:kept])) / (capacity.top - kept)
            for kept in range(capacity.top)
        )
        return max(level_w, self._tops_w.get(time.date(), 0))

    def _highest_w(self, time: datetime) -> list[float]:
        is_held = (time.year, time.month) == self._month
        return _highest(self._tops_w.values() if is_held else (), self.capacity.top)

    def _close(self) -> None:
        seen_s, import_w, base_w = (self._sums / self.capacity.window_s).tolist()
        self._sums[:] = 0
        if not seen_s or not (time := self._counted(self._start_s)):
            return
        if (time.year, time.month) != self._month:
            self._month, self._tops_w = (time.year, time.month), {}
        day = time.date()
        key = day if self.capacity.different_days else self._start_s
        self._tops_w[key] = max(self._tops_w.get(key, 0), import_w)
        if len(self._tops_w) > self.capacity.top:
            del self._tops_w[min(self._tops_w, key=self._tops_w.__getitem__)]
        self._base_w[day] = max(self._base_w.get(day, 0), base_w)
        if len(self._base_w) > _BASE_DAYS:
            del self._base_w[next(iter(self._base_w))]

    def _window_s(self, unix_s: float) -> float:
        """Windows begin on the site's clock, which may be half an hour off UTC's."""
        offset = self._time(unix_s).utcoffset()
        local_s = int(unix_s) + (offset.total_seconds() if offset else 0)
        return int(unix_s) - local_s % self.capacity.window_s

    def _time_if_counted(self, unix_s: float) -> datetime | None:
        time = self._time(unix_s)
        return time if self.capacity.counts(time) else None

    def _time(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, self._zone)


def _highest(values: Iterable[float], count: int) -> list[float]:
    return [*sorted(values, reverse=True), *[0.0] * count][:count]
