"""Who goes first when a limit binds. The gateway and the model both ask here."""

from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.limit.lookahead import Lookahead
from lowtide_common.auto import STEP_S

# A car stops waiting for the valley once the cars need this share of the room that is left. The
# rest covers a wrong forecast, and room too small for another car. Once it charges, it goes on
# down to the second share, which saves a stop.
_PRESSED, _STILL_PRESSED = 0.7, 0.45
_PACE = 1.1  # A pressed car is kept this far ahead of the mean power that it needs.
_CRITICAL_S = 2 * STEP_S  # With less slack, a car may stop others that have more.
_TURN_S = 3 * STEP_S  # To take a charging car's place, another must have this much less slack.
_UNSTATED_S = 86400  # The time that a car with no stated departure is ranked as having.
_HABIT_S = 5 * 86400  # How long a bay's use is remembered.


@dataclass(frozen=True)
class Cars:
    """An entry for every seat."""

    present: Mask
    running: Mask
    at_once: Mask  # Charge now, or below the driver's minimum.
    last: Mask  # A bay that may be empty, or a full car that may want to preheat.
    level_w: Ints
    at_top: Mask  # It bids the most that the ladder shows.
    power_w: Ints  # 0 where the board has not told its need.
    work_s: Ints
    left_s: Floats  # Infinite with no stated departure.


class Precedence:
    """Arrays are indexed by seat, and each order lists the seats."""

    def __init__(self) -> None:
        self.pressed: Mask = np.zeros(0, bool)  # It cannot afford to wait for the valley.
        self.short: Mask = np.zeros(0, bool)  # It will not be full when it leaves.
        self.required_w: Ints = np.zeros(0, np.int64)  # What keeps a departure that can be kept.
        self.critical: Mask = np.zeros(0, bool)
        self.running: Mask = np.zeros(0, bool)
        self.last: Mask = np.zeros(0, bool)
        self.by_slack: Ints = np.zeros(0, np.int64)
        self.by_turn: Ints = np.zeros(0, np.int64)  # For the least current.
        self.by_rank: Ints = np.zeros(0, np.int64)  # For anything more.
        self._present: Mask = np.zeros(0, bool)
        self._chance: Floats = np.zeros(0)  # Of a car in a day, as it stood at `_chance_s`.
        self._chance_s: Floats = np.zeros(0)

    def add_seats(self, seats: int, now_s: float) -> None:
        """A new bay is taken to be used every day, until it shows otherwise."""
        grow(self, seats, _chance=1, _chance_s=now_s)
        self.by_slack = self.by_turn = self.by_rank = np.arange(seats)

    def chances(self, now_s: float) -> Floats:
        return self._chance * np.exp((self._chance_s - now_s) / _HABIT_S)

    def restore(self, seat: int, chance: float, now_s: float) -> None:
        self._chance[seat], self._chance_s[seat] = chance, now_s

    def review(self, cars: Cars, layout: Layout, room_w: Floats, now_s: float) -> None:
        """`room_w` has the table of room that is expected in each step from now."""
        came, self._present = cars.present & ~self._present, cars.present
        self._chance[came] = np.minimum(self.chances(now_s)[came] + 86400 / _HABIT_S, 1)
        self._chance_s[came] = now_s
        stated = np.isfinite(cars.left_s) & (cars.work_s > 0) & ~cars.last
        self._look_ahead(cars, stated, layout, room_w, now_s)
        self.running, self.last = cars.running, cars.last

        # A car cannot go faster than the limits let it alone.
        room = -layout.circuits.worst(-room_w[0])[layout.circuit]
        alone_w = (np.maximum(room, 1) / np.maximum(layout.shares, 1e-9)).min(axis=1)
        work_s = cars.work_s * np.clip(cars.power_w / alone_w, 1, 8)
        left_s = np.where(stated, cars.left_s, _UNSTATED_S)
        silent_urgent = (cars.power_w == 0) & cars.at_top & ~cars.last
        slack_s = np.where(silent_urgent, 0, left_s - work_s)
        due = stated & (self.pressed | (slack_s < _CRITICAL_S))
        kept = due & ~self.short
        mean_w = cars.power_w * np.minimum(_PACE * cars.work_s / np.maximum(left_s, 1), 1)
        self.required_w = np.ceil(mean_w * kept).astype(np.int64)
        self.critical = kept & (slack_s < _CRITICAL_S)

        tier = np.select([cars.at_once & ~cars.last, due | silent_urgent], [0, 1], 2)
        turn_s = slack_s - _TURN_S * cars.running
        self.by_slack = np.argsort(turn_s, kind="stable")
        self.by_turn = np.lexsort((-cars.level_w, turn_s, -layout.priority, tier))
        # Among cars that are all too late, the one that leaves first can least make up for it.
        urgency = np.where(tier == 1, np.maximum(slack_s, 0) // STEP_S, -cars.level_w)
        leaving = np.where((tier == 1) & (slack_s <= 0), left_s // STEP_S, 0)
        keys = (-cars.level_w, slack_s // STEP_S, leaving, urgency, -layout.priority, tier)
        self.by_rank = np.lexsort(keys)

    def _look_ahead(
        self, cars: Cars, stated: Mask, layout: Layout, room_w: Floats, now_s: float
    ) -> None:
        enough = np.where(self.pressed & cars.running, _STILL_PRESSED, _PRESSED)
        self.pressed, self.short = np.zeros((2, len(stated)), bool)
        if len(seats := np.flatnonzero(stated)):
            needs = (cars.power_w[seats], cars.work_s[seats], cars.left_s[seats])
            ahead = Lookahead(layout, seats, *needs, room_w)
            pressure = ahead.pressure(self.chances(now_s) * ~cars.present)
            self.pressed[seats] = pressure > enough[seats]
            self.short[seats] = ahead.short(pressure > 1) if (pressure > 1).any() else False
