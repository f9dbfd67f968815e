"""What is known of where each charger is wired, and of which phases each car uses."""

from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.metering import evidence
from lowtide_aggregator.control.ratings import Charger, watts_per_amp
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

SURE = 2  # Scores run from -2 to 2. Each observation moves one, and from 0 up means yes.
GAIN_ERROR = 0.02


class Connection(NamedTuple):
    phases: tuple[int, ...]  # In the order of the charger's terminals.
    circuit: str

    @classmethod
    def of(cls, charger: Charger) -> "Connection":
        return cls(charger.phases, charger.circuit)


class Findings:
    """Keeps the roster's layout true. Arrays and lists are indexed by seat."""

    def __init__(self, roster: Roster, metered: list[int]) -> None:
        self.found: list[Connection] = []  # The enrolment, until two observations say otherwise.
        self.revision = 0  # Rises when `found` changes.
        self.proven: Mask = np.zeros(0, bool)  # The phases of its present car have been seen.
        self.doubted: Mask = np.zeros(0, bool)  # What was seen of it calls for a clearer step.
        self.varies: Mask = np.zeros(0, bool)  # A car may use fewer phases than it has.
        self.strayed: Mask = np.zeros(0, bool)  # It counts on a phase that was seen only once.
        self.step_w: Ints = np.zeros(0, np.int64)  # What an amp delivers to its car, or 0.
        self.gain: Floats = np.zeros(0)  # What the meter shows, over what the board reports.
        self.overdraw: Floats = np.zeros(0)  # What the board reports, over what it offers.
        self._last_gain: Floats = np.zeros(0)
        self._last_count: Ints = np.zeros(0, np.int64)  # Of phases, as a total alone showed it.
        self._columns = {circuit: n for n, circuit in enumerate(c for c in metered if c != SITE)}
        self._on: Ints = np.zeros((0, 3), np.int64)  # Scores for each phase.
        self._behind: Ints = np.zeros((0, len(self._columns)), np.int64)  # And for each meter.
        self._enrolled: list[Connection] = []
        self._misenrolled: set[int] = set()
        self._roster = roster
        self._is_limited = np.isfinite(roster.layout.circuits.limit_w).any()

    def add_seats(self) -> None:
        """Follow a new enrolment, which comes with a new layout."""
        chargers = self._roster.chargers
        grow(self, len(chargers), gain=1, overdraw=1)
        for seat, charger in enumerate(chargers):
            if seat == len(self.found):
                self.found.append(Connection.of(charger))
                self._enrolled.append(Connection.of(charger))
                self._reset(seat, apply=False)
            elif Connection.of(charger) != self._enrolled[seat] or not charger.name:
                self._enrolled[seat] = Connection.of(charger)
                self.restore(seat, Connection.of(charger))
            elif self._roster.heard_s[seat] > -np.inf or seat in self._misenrolled:
                self.apply(seat)

    def misenrolled(self) -> list[int]:
        return sorted(self._misenrolled)

    def restore(self, seat: int, connection: Connection) -> None:
        self._set_found(seat, connection)
        self._reset(seat)

    def new_car(self, seat: int) -> None:
        """It may use all of the charger's phases. Where that leaves no choice, evidence stays."""
        phases = self.found[seat].phases
        if self.varies[seat] or (self._on[seat] >= 0).sum() > len(phases):
            self._on[seat], self.proven[seat] = self._prior(phases), False
        self.step_w[seat], self.overdraw[seat], self.doubted[seat] = 0, 1, False
        self.apply(seat)

    def withdraw(self, seat: int) -> None:
        """Drop further phases that were seen only once, and could not be seen again."""
        if not set(self._phases(seat)) <= set(phases := self.found[seat].phases):
            self._on[seat], self.proven[seat] = self._prior(phases), False
            self.apply(seat)

    def set_overdraw(self, seat: int, overdraw: float) -> None:
        self.overdraw[seat] = overdraw
        self.apply(seat)

    def may_load(self, circuit: int, column: int) -> Mask:
        """The seats that have not been shown to stay off this limit."""
        may: Mask = np.ones(len(self.found), bool)
        if circuit in self._columns:
            may = self._behind[:, self._columns[circuit]] > -SURE
            may |= self._roster.layout.inside(circuit)
        return may & (self._on[:, column - 1] > -SURE) if column else may

    def apply(self, seat: int) -> None:
        """Count a seat high against the limit, and low toward its driver's energy."""
        roster, charger = self._roster, self._roster.chargers[seat]
        if charger.is_site or not charger.name:
            return
        layout, (wired, name) = roster.layout, self.found[seat]
        on = self._phases(seat)
        circuit = layout.circuits.numbers.get(name, SITE)
        is_vacant = roster.state[seat] == messages.NO_CAR
        self.overdraw[seat] = max(self.overdraw[seat], 1 / self.gain[seat])
        gain = self.gain[seat] * self.overdraw[seat]
        # One observation does not take a phase away.
        counted = {*on, *(each for each in wired if is_vacant or self._on[seat, each - 1] > -SURE)}
        self.strayed[seat] = not counted <= {*wired}
        layout.connect(seat, circuit, list(counted or wired), gain)
        count = min(int(roster.needs.phases[seat]), len(wired))
        if self.proven[seat]:
            count = sum(each in wired or self._on[seat, each - 1] == SURE for each in on) or 1
        if count and not is_vacant:
            self.step_w[seat] = round(watts_per_amp(count, charger.volts, charger.neutral))
        if not is_vacant:
            # After a restart, the board still knows what an earlier gateway told it.
            told_w = min(int(roster.needs.step_w[seat]), 3 * charger.volts)
            layout.set_real(seat, int(self.step_w[seat]) or told_w or charger.step_w)

    def _reset(self, seat: int, apply: bool = True) -> None:
        circuits, (phases, name) = self._roster.layout.circuits, self.found[seat]
        self._on[seat], self.proven[seat], self.gain[seat] = self._prior(phases), False, 1
        self._note_choice(seat)
        inside = circuits.within[list(self._columns), circuits.numbers.get(name, SITE)]
        self._behind[seat] = inside - 1
        if apply:
            self.apply(seat)

    def _note_choice(self, seat: int) -> None:
        fewest = 1 if self._roster.layout.circuits.grid == "three-phase" else 2
        is_board = not self._roster.chargers[seat].is_site
        self.varies[seat] = is_board and len(self.found[seat].phases) > fewest

    def _prior(self, phases: tuple[int, ...]) -> list[int]:
        return [0 if phase in phases else -1 for phase in (1, 2, 3)]

    def _phases(self, seat: int) -> tuple[int, ...]:
        return tuple((np.flatnonzero(self._on[seat] >= 0) + 1).tolist())

    def _set_gain(self, seat: int, gain: float) -> None:
        """The lesser of the last two, since the base load may have moved with either step."""
        gain, self._last_gain[seat] = min(gain, self._last_gain[seat]), gain
        self.gain[seat] = min(gain, evidence.MOST_GAIN) if gain > 1 + GAIN_ERROR else 1

    def _keep(self, seat: int) -> None:
        circuits, (phases, name) = self._roster.layout.circuits, self.found[seat]
        on, circuit = self._phases(seat), circuits.numbers.get(name, SITE)
        if (abs(self._on[seat]) == SURE).all():
            if not set(on) <= set(phases):
                phases = on if len(on) >= len(phases) else tuple(dict.fromkeys(on + phases))
            elif len(on) == 1 < len(phases):  # A car with one phase uses the first terminal.
                first = phases.index(on[0])
                phases = phases[first:] + phases[:first]
        for inner, column in self._columns.items():
            # A battery can hide a step, so only a meter that shows a seat's steps moves it.
            if self._behind[seat, column] == SURE and not circuits.within[inner, circuit]:
                circuit = inner
        if (connection := Connection(phases, circuits.names[circuit])) != self.found[seat]:
            self._set_found(seat, connection)

    def _set_found(self, seat: int, connection: Connection) -> None:
        self.found[seat] = connection
        self.revision += 1
        self._note_choice(seat)
        is_wrong = connection != self._enrolled[seat]
        self._misenrolled = self._misenrolled | {seat} if is_wrong else self._misenrolled - {seat}
