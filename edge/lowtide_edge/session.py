"""One car's stay: what it needs, and how it behaves when it is offered power."""

from lowtide_common import habits
from lowtide_common.messages import ASLEEP, FULL

_STEADY_S = 60
_REST_S = 1800  # Before a car that took nothing is offered power again.
_WAKES = ((30, 4), (90, 30))  # After so long without a draw, interrupt the pilot for so long.
_GIVE_UP_S = 180
# An eighth of what has flowed since the last SoC is written off, in case no further one comes.
_WS_PER_SURE_WH = 3600 * 8 // 7


class Session:
    def __init__(self, now_s: int, full_wh: int, step_w: int, memory: dict) -> None:
        self.arrived_s = now_s
        self.delivered_ws = 0
        self.cap_w = 0  # What the car takes when offered more, or 0.
        self.peak_w = 0
        self.idle = 0  # FULL or ASLEEP, since the car last refused an offer.
        self.rest_until_s = now_s
        self.soc_ppm: int | None = None
        self.soc_fresh = False
        self.soc_ws = 0  # `delivered_ws` at the last fresh SoC.
        self._full_wh = full_wh
        self._step_w = step_w
        self._usual_wh = habits.usual_wh(memory["stays"])
        self._offer_w = 0
        self._steady_s = self._active_s = now_s
        self._drew = False
        self._wakes = 0

    def count(self, drawn_ws: int) -> None:
        self.delivered_ws += drawn_ws

    def end_rest(self, now_s: int) -> None:
        """Offer power again now, even if the car has lately refused it."""
        self.rest_until_s = now_s

    def take_soc(self, soc_ppm: int, fresh: bool) -> None:
        """A SoC that may be stale only guides the plan, and never ends the charge."""
        if fresh or not self.soc_fresh:
            self.soc_ppm = max(0, min(soc_ppm, 1000000))
            self.soc_fresh = fresh
            self.soc_ws = self.delivered_ws

    def short_of_wh(self, target_pct: int) -> int:
        """Energy at the plug from the last SoC up to a target."""
        assert self.soc_ppm is not None
        lacking_wh = (target_pct * 10000 - self.soc_ppm) * self._full_wh // 1000000
        return max(0, lacking_wh - (self.delivered_ws - self.soc_ws) // _WS_PER_SURE_WH)

    def need_wh(self, wishes: dict) -> "tuple[int, int]":
        """The likely need at the plug, and how much more it could be."""
        delivered_wh = self.delivered_ws // 3600
        if "energy_wh" in wishes:
            return max(0, wishes["energy_wh"] - delivered_wh), 0
        likely_wh = self._usual_wh - delivered_wh
        if self.soc_ppm is not None:
            likely_wh = self.short_of_wh(wishes.get("target_pct", 100))
            if self.soc_fresh:
                return likely_wh, 0
        worst_wh = self._full_wh - delivered_wh
        if worst_wh <= 0:  # The battery is larger than the settings say.
            worst_wh = max(0, worst_wh + self._full_wh)
        if not 0 < likely_wh < worst_wh:
            likely_wh = worst_wh
        return likely_wh, worst_wh - likely_wh

    def watch(self, now_s: int, offer_w: int, draw_w: int) -> int:
        """Follow the car's response. Returns how long to interrupt the pilot to wake it, or 0."""
        if offer_w != self._offer_w:
            if not self._offer_w:
                self._active_s, self._drew, self._wakes = now_s, False, 0
            self._offer_w, self._steady_s = offer_w, now_s
        if not offer_w:
            return 0
        if draw_w:
            self._active_s, self._drew, self.idle = now_s, True, 0
            self.peak_w = max(self.peak_w, draw_w)
            if draw_w > self.cap_w + self._step_w // 2:
                self.cap_w = 0
            if draw_w >= offer_w - 2 * self._step_w:
                self._steady_s = now_s
            elif now_s - self._steady_s >= _STEADY_S:
                self.cap_w = draw_w
            return 0
        self._steady_s = now_s
        quiet_s = now_s - self._active_s
        stopped_itself = self._drew or self.idle == FULL
        if quiet_s >= (_STEADY_S if stopped_itself else _GIVE_UP_S):
            self.idle = FULL if stopped_itself else ASLEEP
            self.rest_until_s = now_s + _REST_S
        elif not stopped_itself and self._wakes < 2 and quiet_s >= _WAKES[self._wakes][0]:
            self._wakes += 1
            return _WAKES[self._wakes - 1][1]
        return 0
