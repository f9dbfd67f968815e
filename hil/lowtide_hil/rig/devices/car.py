"""A car as its charger sees it, with the habits that real cars are known for."""

from collections import deque

PPM = 1_000_000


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

    `max_w` and `stops_at_pct` may be changed at any time. The charger notices at its next call.
    """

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
    ) -> None:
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
        return self._followed_w > 0 and self._room_ws > 0 and not self.asleep and not self.faulted

    @property
    def draw_w(self) -> int:
        return min(self._followed_w, self.max_w) if self._live and self.wants_power else 0

    @property
    def _room_ws(self) -> int:
        above_own_limit_ws = self._empty_to_full_wh * 36 * (100 - self.stops_at_pct)
        return max(0, self.need_ws - above_own_limit_ws)

    def sense(self, offered_w: int, *, live: bool, pilot_interrupted: bool) -> None:
        """Take note of what the charger puts on the cable."""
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
        if self.draw_w:
            at_most_s = min(at_most_s, divide_up(self._room_ws, self.draw_w))
        return at_most_s

    def elapse(self, seconds: int) -> int:
        """Live through at least one and at most `steady_s` seconds; return the watt-seconds."""
        drawn_ws = min(self.draw_w * seconds, self._room_ws)
        if drawn_ws and not self._flowing:
            self.starts += 1
        elif self._flowing and not drawn_ws and self._room_ws:
            self.stops += 1
        self._flowing = drawn_ws > 0
        self.need_ws -= drawn_ws
        self.delivered_ws += drawn_ws
        self._age_s += seconds
        self._follow()
        self._doze(seconds)
        return drawn_ws

    def _follow(self) -> None:
        while self._unfollowed and self._unfollowed[0][0] <= self._age_s:
            self._followed_w = self._unfollowed.popleft()[1]

    def _doze(self, seconds: int) -> None:
        self._idle_s = 0 if self._offered_w else self._idle_s + seconds
        if self.sleeps_after_s is not None and self._idle_s >= max(1, self.sleeps_after_s):
            self.asleep = True
        if self._interrupted_s is not None:
            self._interrupted_s += seconds
            if self.wake_needs_s is not None and self._interrupted_s >= self.wake_needs_s:
                self.asleep = False
                self._idle_s = 0
