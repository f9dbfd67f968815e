"""A car as its charger sees it, with the habits that real cars are known for."""

from collections import deque

from lowtide_aggregator.errors import InputError

PPM = 1_000_000
_TAPER_END = 0.1  # The part of `max_w` that a tapering battery still takes when nearly full.
_TAPER_STEP_S = 30


def divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


class Car:
    """Draws what it is offered, up to `max_w`, until `need_wh` has passed the plug.

    `starts` counts the times that energy began to flow. `stops` counts the times that the charger
    held it back for a second or more; filling up, or reaching its own limit, is no stop.

    response_s: the delay in following any change of the offer.
    stops_at_pct: the car's own charge limit.
    sleeps_after_s: after so long without an offer it ignores offers, until the pilot has been
        interrupted for `wake_needs_s` (None: it never wakes).
    faults_after_stops: at that many stops it is `faulted` and charges no more.
    phases: how many it can use. None is all that the charger has.
    min_a: it draws nothing on a smaller offer. The default is the least that a pilot can signal.
    overdraw: what it draws for each amp that it is offered.
    taper_from_pct: from this SoC on, the most that its battery takes falls in a straight line.

    `max_w` and `stops_at_pct` may be changed at any time. The charger notices at its next call.
    """

    min_a = 6  # Here, so that a subclass can state its own.

    def __init__(
        self,
        need_wh: float,
        max_w: int = 7200,
        battery_wh: int = 60000,
        efficiency_pct: int = 90,
        *,
        response_s: int = 0,
        stops_at_pct: int = 100,
        sleeps_after_s: int | None = None,
        wake_needs_s: int | None = 4,
        faults_after_stops: int | None = None,
        phases: int | None = None,
        min_a: int | None = None,
        overdraw: float = 1.0,
        taper_from_pct: int | None = None,
    ) -> None:
        if phases not in (None, 1, 2, 3):
            raise InputError(f"a car's phases are {phases}: give 1, 2 or 3")
        if min_a is not None:
            self.min_a = min_a
        self.phases = phases
        self.overdraw = overdraw
        self.taper_from_pct = taper_from_pct
        self.need_ws = round(need_wh * 3600)
        self.max_w = max_w
        self.response_s = response_s
        self.stops_at_pct = stops_at_pct
        self.sleeps_after_s = sleeps_after_s
        self.wake_needs_s = wake_needs_s
        self.faults_after_stops = faults_after_stops
        self.delivered_ws = 0
        self.starts = 0
        self.stops = 0
        self.asleep = False
        self._empty_to_full_wh = battery_wh * 100 // efficiency_pct
        self._age_s = 0
        self._offered_w = 0
        self._followed_w = 0
        self._unfollowed: deque[tuple[int, int]] = deque()  # (age when due, watts)
        self._live = False
        self._flowing = False
        self._heat_w = self._heat_s = 0
        self._idle_s = 0
        self._interrupted_s: int | None = None

    @property
    def soc_ppm(self) -> int:
        need_wh = divide_up(self.need_ws, 3600)
        return max(0, PPM - divide_up(need_wh * PPM, self._empty_to_full_wh))

    @property
    def faulted(self) -> bool:
        return self.faults_after_stops is not None and self.stops >= self.faults_after_stops

    @property
    def wants_power(self) -> bool:
        """Whether the car holds the pilot in state C."""
        if not self._followed_w or self.asleep or self.faulted:
            return False
        return self._room_ws > 0 or self._heat_w > 0

    @property
    def draw_w(self) -> int:
        if not (self._live and self.wants_power):
            return 0
        if self._heat_w or self.taper_from_pct is not None:
            return min(self._followed_w, self.max_w, self._battery_w + self._heat_w)
        return min(self._followed_w, self.max_w)

    @property
    def _battery_w(self) -> int:
        """The most that the battery takes."""
        if not self._room_ws:
            return 0
        if self.need_ws >= self._taper_ws:
            return self.max_w
        left = self.need_ws / self._taper_ws
        return round(self.max_w * (_TAPER_END + (1 - _TAPER_END) * left))

    @property
    def _taper_ws(self) -> int:
        """The need at which the taper begins."""
        if self.taper_from_pct is None:
            return 0
        return self._empty_to_full_wh * 36 * (100 - self.taper_from_pct)

    @property
    def _room_ws(self) -> int:
        above_own_limit_ws = self._empty_to_full_wh * 36 * (100 - self.stops_at_pct)
        return max(0, self.need_ws - above_own_limit_ws)

    def preheat(self, watts: int, seconds: int) -> None:
        """Wake up and heat the cabin: from the wall as far as it is offered, else from the battery.

        A car's time passes only while it is plugged in.
        """
        self._heat_w, self._heat_s = (watts, seconds) if seconds > 0 else (0, 0)
        self.asleep, self._idle_s = False, 0

    def sense(
        self, offered_w: int, *, live: bool, pilot_interrupted: bool, offered_a: int | None = None
    ) -> None:
        """Take note of what the charger puts on the cable, on the phases that this car uses."""
        too_little = offered_a is not None and offered_a < self.min_a
        offered_w = 0 if too_little else round(offered_w * self.overdraw)
        self._live = live
        if not pilot_interrupted:
            self._interrupted_s = None
        elif self._interrupted_s is None:
            self._interrupted_s = 0
        if offered_w != self._offered_w:
            self._offered_w = offered_w
            self._unfollowed.append((self._age_s + self.response_s, offered_w))
            self._follow()

    def steady_s(self, at_most_s: int) -> int:
        """How long the car will go on as it is, if the charger changes nothing."""
        if self._unfollowed:
            at_most_s = min(at_most_s, self._unfollowed[0][0] - self._age_s)
        if self._heat_w:
            at_most_s = min(at_most_s, self._heat_s)
        if (stored_w := self.draw_w - self._heat_w) > 0:
            at_most_s = min(at_most_s, divide_up(self._room_ws, stored_w))
            if self.taper_from_pct is not None:
                until_taper_s = divide_up(self.need_ws - self._taper_ws, stored_w)
                at_most_s = min(at_most_s, until_taper_s if until_taper_s > 0 else _TAPER_STEP_S)
        return at_most_s

    def elapse(self, seconds: int) -> int:
        """Live through at least one and at most `steady_s` seconds; return the watt-seconds."""
        heat_ws = self._heat_w * seconds
        wanted_ws = self._room_ws + heat_ws
        drawn_ws = min(self.draw_w * seconds, wanted_ws)
        if drawn_ws and not self._flowing:
            self.starts += 1
        elif self._flowing and not drawn_ws and wanted_ws:
            self.stops += 1
        self._flowing = drawn_ws > 0
        self.need_ws += heat_ws - drawn_ws
        self.delivered_ws += drawn_ws
        self._age_s += seconds
        self._heat_s = max(0, self._heat_s - seconds)
        if not self._heat_s:
            self._heat_w = 0
        self._follow()
        self._doze(seconds)
        return drawn_ws

    def _follow(self) -> None:
        while self._unfollowed and self._unfollowed[0][0] <= self._age_s:
            self._followed_w = self._unfollowed.popleft()[1]

    def _doze(self, seconds: int) -> None:
        self._idle_s = 0 if self._offered_w or self._heat_w else self._idle_s + seconds
        if self.sleeps_after_s is not None and self._idle_s >= max(1, self.sleeps_after_s):
            self.asleep = True
        if self._interrupted_s is not None:
            self._interrupted_s += seconds
            if self.wake_needs_s is not None and self._interrupted_s >= self.wake_needs_s:
                self.asleep = False
                self._idle_s = 0
