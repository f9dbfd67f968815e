"""Who goes first when a limit binds. The gateway and the model both ask here."""

from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.limit.arrivals import Arrivals
from lowtide_aggregator.control.limit.lookahead import Lookahead
from lowtide_common.auto import STEP_S

# The constants down to _TURN_S are fitted, and tests/campaign/nights.py judges them.
# A car stops waiting for the valley once the cars need this share of the room that is left. The
# rest covers a wrong forecast, and room too small for another car. Once it charges, it goes on
# down to the second share, which saves a stop.
_PRESSED, _STILL_PRESSED = 0.6, 0.35
# Under a tariff that reserve costs money, and room for many cars loses little to their sizes. So
# both shares rise by up to this, between room for so few cars and for so many.
_BILLED_MORE, _FEW_CARS, _MANY_CARS = 0.15, 3, 8
_NIGHT_STEPS = 48
_PACE = 1.05  # A pressed car is kept this far ahead of the mean power that it needs.
_GRADE = 0.05  # Strains that differ by less are equal. A car that charges has one grade in hand.
_TURN_S = 3 * STEP_S  # To take an equal car's place, one must have this much less slack.
_STOPS = 3  # A car that is due and has been stopped so often keeps its least current.
_DUE_S = 2 * STEP_S  # With less slack, a car is due even if no limit has pressed it.
_UNSTATED_S = 86400  # The time that a car with no stated departure is ranked as having.
_TRIAL_S = 300  # A pressed car's first run lasts at least this long, which shows its phases.
_TELL_S = 10  # A board that tells its need at all has done so by then.


@dataclass(frozen=True)
class Cars:
    """An entry for every seat."""

    present: Mask
    running: Mask
    at_once: Mask  # Charge now, or below the driver's minimum.
    last: Mask  # A bay that may be empty, or a full car that may want to preheat.
    unknown: Mask  # It may use fewer phases than its charger has, and a start would show that.
    level_w: Ints
    at_top: Mask  # It bids the most that the ladder shows.
    power_w: Ints  # 0 where the board has not told its need.
    work_s: Ints
    left_s: Floats  # Infinite with no stated departure.


class Precedence:
    """Arrays are indexed by seat, and each order lists the seats."""

    def __init__(self, is_billed: bool = False) -> None:
        self.arrivals, self._is_billed = Arrivals(is_billed), is_billed
        self.pressed: Mask = np.zeros(0, bool)  # It cannot afford to wait for the valley.
        self.short: Mask = np.zeros(0, bool)  # It will not be full when it leaves.
        self.required_w: Ints = np.zeros(0, np.int64)  # What keeps a departure that can be kept.
        self.first: Mask = np.zeros(0, bool)  # It gets its least current before all else.
        self.last: Mask = np.zeros(0, bool)
        self.asking: Mask = np.zeros(0, bool)  # Though last, it may slow others for a moment.
        self.by_strain: Ints = np.zeros(0, np.int64)  # For what is required.
        self.by_turn: Ints = np.zeros(0, np.int64)  # For the least current.
        self.by_rank: Ints = np.zeros(0, np.int64)  # For anything more.
        self._running: Mask = np.zeros(0, bool)
        self._power_w: Ints = np.zeros(0, np.int64)
        self._stops: Ints = np.zeros(0, np.int64)
        self._started_s: Floats = np.zeros(0)  # When its car first drew.
        self._arrived_s: Floats = np.zeros(0)

    def add_seats(self, seats: int, now_s: float) -> None:
        grow(self, seats, _started_s=np.inf, _arrived_s=np.inf)
        self.arrivals.add_seats(seats, now_s)
        self.by_strain = self.by_turn = self.by_rank = np.arange(seats)

    def wanted_w(self, won_w: Ints, bid_w: Ints, layout: Layout) -> Ints:
        """A pressed car wants its whole bid, or more if the limit has since held it back."""
        paced_w = np.minimum(self.required_w, self._power_w)
        needed_w = np.maximum(bid_w, paced_w) * (self.pressed & (bid_w > 0))
        return np.maximum(won_w, layout.round_up(needed_w))

    def review(self, cars: Cars, layout: Layout, room_w: Floats, now_s: float) -> None:
        """`room_w` has the table of room that is expected in each step from now."""
        self._follow(cars, now_s)
        stated = np.isfinite(cars.left_s) & (cars.work_s > 0) & ~cars.last
        is_new = now_s - self._started_s < _TRIAL_S
        pressure = self._look_ahead(cars, stated, is_new, layout, room_w, now_s)

        # A car cannot go faster than the limits let it alone.
        work_s = cars.work_s * np.clip(cars.power_w / _alone_w(layout, room_w[0]), 1, 8)
        left_s = np.where(stated, cars.left_s, _UNSTATED_S)
        aim_s = np.maximum(left_s - STEP_S, 1)
        has_had_time = now_s - self._arrived_s >= _TELL_S
        # All that such a board tells is that it is urgent.
        silent = (cars.power_w == 0) & cars.at_top & ~cars.last & has_had_time
        slack_s = np.where(silent, 0, left_s - work_s)
        due = stated & (self.pressed | (slack_s < _DUE_S))
        mean_w = np.minimum(_PACE * cars.power_w * cars.work_s / aim_s, layout.max_w)
        self.required_w = np.ceil(mean_w * (due & ~self.short)).astype(np.int64)
        self.first, self.last = due & cars.running & (self._stops >= _STOPS), cars.last
        self.asking = cars.last & cars.at_once
        self.first[np.flatnonzero(cars.unknown & is_new & self.pressed)[:1]] = True

        # Room that goes unused on the fullest limit is lost for good, so its cars come first.
        strain = np.maximum(pressure, work_s / aim_s) * due + silent
        grade, held = (
            np.minimum(strain + _GRADE * each, 1) // _GRADE for each in (0, cars.running)
        )
        tier = np.select([cars.at_once & ~cars.last, due | silent], [0, 1], 2)
        turn_s = slack_s - _TURN_S * (1 + self._stops) * cars.running
        self.by_strain = np.lexsort((slack_s - _TURN_S * cars.running, -held))
        self.by_turn = np.lexsort((-cars.level_w, turn_s, -held * due, -layout.priority, tier))
        urgency = np.where(tier == 1, np.maximum(slack_s, 0) // STEP_S, -cars.level_w)
        # Among cars that are all too late, the one that leaves first can least make up for it.
        leaving = np.where(due & (slack_s <= 0), left_s // STEP_S, 0)
        keys = (-cars.level_w, slack_s // STEP_S, leaving, urgency, -grade, -layout.priority, tier)
        self.by_rank = np.lexsort(keys)

    def _follow(self, cars: Cars, now_s: float) -> None:
        self.arrivals.note(cars.present, cars.power_w * cars.work_s, now_s)
        self._stops = (self._stops + (self._running & ~cars.running)) * cars.present
        self._running, self._power_w = cars.running, cars.power_w
        self._started_s[cars.running] = np.minimum(self._started_s[cars.running], now_s)
        self._arrived_s = np.minimum(self._arrived_s, now_s)
        self._started_s[~cars.present] = self._arrived_s[~cars.present] = np.inf

    def _look_ahead(
        self, cars: Cars, stated: Mask, is_new: Mask, layout: Layout, room_w: Floats, now_s: float
    ) -> Floats:
        """Find who is pressed and who is short. Returns the pressure from the cars now here."""
        enough = np.where(self.pressed & cars.running, _STILL_PRESSED, _PRESSED)
        if self._is_billed:
            alone_w = _alone_w(layout, np.median(room_w[:_NIGHT_STEPS], axis=0))
            fitting = alone_w / np.maximum(layout.max_w, 1)
            enough += np.interp(fitting, (_FEW_CARS, _MANY_CARS), (0, _BILLED_MORE))
        enough[cars.unknown & is_new] /= 3  # All of its need may lie on one phase.
        enough[self.pressed & is_new & cars.running] = 0
        self.pressed, self.short = np.zeros((2, len(stated)), bool)
        pressure = np.zeros(len(stated))
        if len(seats := np.flatnonzero(stated)):
            needs = (cars.power_w[seats], cars.work_s[seats], cars.left_s[seats])
            ahead = Lookahead(layout, seats, *needs, room_w)
            coming_ws, within_s = self.arrivals.coming(now_s)
            self.pressed[seats] = ahead.pressure(coming_ws, within_s) > enough[seats]
            if self.pressed.any():
                pressure[seats] = ahead.pressure(0 * coming_ws, within_s)
            self.short[seats] = ahead.short(pressure[seats] > 1)
        return pressure


def _alone_w(layout: Layout, room_w: Floats) -> Floats:
    """What the room would let each seat have if no other drew."""
    own_room_w = -layout.circuits.worst(-room_w)[layout.circuit]
    alone_w: Floats = (np.maximum(own_room_w, 1) / np.maximum(layout.shares, 1e-9)).min(axis=1)
    return alone_w
