"""Cuts cars for an excess that a meter goes on showing, whatever the layout says.

The cars are then let go one at a time, so that the meter shows where each of them draws.
"""

import logging

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.metering.monitor import Monitor
from lowtide_aggregator.control.metering.supply import Supply
from lowtide_aggregator.control.roster import Roster
from lowtide_aggregator.control.timing import RESTORE_S, SETTLE_S

_FREE, _SLOWED, _STOPPED = 0, 1, 2
# A cut is given time to show, but with the slowest meter the two waits must still fit into 60 s.
_MOST_WAIT_S = 14
_MOST_HOLD_S = 1800
_TURNS = 64  # On a large site, cars are let go in no more than so many turns.
_BUSY_S = 60  # The longest wait for the steps of other cars to end.

log = logging.getLogger("lowtide")


class Backstop:
    def __init__(self, roster: Roster, supply: Supply, monitor: Monitor) -> None:
        self.level: Ints = np.zeros(0, np.int64)  # By seat.
        self._held_s: Floats = np.zeros(0)
        self._free_s: Floats = np.zeros(0)  # It is not let go before this.
        self._roster, self._supply, self._monitor = roster, supply, monitor
        self._handled: dict[tuple[int, int], float] = {}  # When each limit's last excess began.
        self._hold_s: float = RESTORE_S
        self._acted_s = self._excess_s = -np.inf

    def add_seats(self) -> None:
        grow(self, len(self._roster))

    def capped_w(self, target_w: Ints, drawing: Mask, now_s: float) -> Ints:
        for circuit, point in self._supply.points.items():
            wait_s = min(point.base.lag_s + SETTLE_S, _MOST_WAIT_S)
            if point.over_since_s.min() < np.inf and not point.fault(now_s):
                is_overdue = point.base.read_s - point.over_since_s >= wait_s
                for column in np.flatnonzero(is_overdue).tolist():
                    self._cut((circuit, column), point.over_since_s[column], drawing, wait_s, now_s)
        if not self.level.any():
            return target_w
        if now_s - self._acted_s >= (SETTLE_S if self._monitor.steps.is_idle else _BUSY_S):
            self._let_go(now_s)
        caps_w: Ints = np.choose(self.level, [target_w, self._roster.layout.min_w, 0])
        return np.minimum(target_w, caps_w)

    def _cut(
        self, place: tuple[int, int], since_s: float, drawing: Mask, wait_s: float, now_s: float
    ) -> None:
        suspects = self._monitor.survey.may_load(*place)
        slowed = drawing & (self.level == _FREE)
        if self._handled.get(place) == since_s:
            slowed &= suspects
        elif drawing.any():
            # An excess that comes back as soon as the cars do has taught nothing.
            is_repeat = now_s - self._excess_s < 2 * self._hold_s + RESTORE_S
            self._hold_s = min(2 * self._hold_s, _MOST_HOLD_S) if is_repeat else RESTORE_S
            self._excess_s = now_s
        self._handled[place] = since_s
        stopped = drawing & suspects & (self.level == _SLOWED) & (now_s - self._held_s >= wait_s)
        self.level[slowed], self._held_s[slowed], self.level[stopped] = _SLOWED, now_s, _STOPPED
        if slowed.any() or stopped.any():
            self._acted_s = now_s
            log.warning(
                "%s is still over its limit after %.0f s: %d more cars slowed and %d paused",
                self._supply.circuits.describe(*place),
                *(now_s - since_s, slowed.sum(), stopped.sum()),
            )
        self._free_s[suspects & (self.level > _FREE)] = now_s + self._hold_s

    def _let_go(self, now_s: float) -> None:
        survey, held = self._monitor.survey, self.level > _FREE
        cleared = np.ones(len(held), bool)
        for place in self._handled:
            cleared &= ~survey.may_load(*place)
        ready = held & (cleared | (now_s >= self._free_s))
        unknown = np.flatnonzero(ready & (~survey.proven | survey.doubted))
        ready[unknown[-(-len(held) // _TURNS) :]] = False
        if ready.any():
            self.level[ready], self._acted_s = _FREE, now_s
        if not self.level.any():
            self._handled = {p: s for p, s in self._handled.items() if self._is_over(p, s)}

    def _is_over(self, place: tuple[int, int], since_s: float) -> bool:
        return bool(self._supply.points[place[0]].over_since_s[place[1]] == since_s)
