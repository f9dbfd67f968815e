"""Learns from the meters where each charger is wired, and which phases each car uses."""

from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.metering import evidence
from lowtide_aggregator.control.metering.steps import Observation
from lowtide_aggregator.control.ratings import Charger, watts_per_amp
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

CLEAR_A = 3  # A smaller step is lost in the base load.
_SURE = 2  # Scores run from -2 to 2. Each observation moves one, and from 0 up means yes.
_GAIN_ERROR = 0.02
# The least share of a step that a meter shows: with an ammeter that is off, with no ammeter and a
# car that takes less than its offer, and where currents between lines add at an angle.
_LEAST, _LEAST_ASSUMED, _LEAST_AT_AN_ANGLE = 0.75, 0.3, 0.4


class Connection(NamedTuple):
    phases: tuple[int, ...]  # In the order of the charger's terminals.
    circuit: str

    @classmethod
    def of(cls, charger: Charger) -> "Connection":
        return cls(charger.phases, charger.circuit)


class Survey:
    """Keeps the roster's layout true. Arrays and lists are indexed by seat."""

    def __init__(self, roster: Roster, metered: list[int]) -> None:
        self.found: list[Connection] = []  # The enrolment, until two observations say otherwise.
        self.revision = 0  # Rises when `found` changes.
        self.proven: Mask = np.zeros(0, bool)  # The phases of its present car have been seen.
        self.doubted: Mask = np.zeros(0, bool)  # It was one of several steps that did not add up.
        self.step_w: Ints = np.zeros(0, np.int64)  # What an amp delivers to its car, or 0.
        self.gain: Floats = np.zeros(0)  # What the meter shows, over what the board reports.
        self.overdraw: Floats = np.zeros(0)  # What the board reports, over what it offers.
        self._columns = {circuit: n for n, circuit in enumerate(c for c in metered if c != SITE)}
        self._on: Ints = np.zeros((0, 3), np.int64)  # Scores for each phase.
        self._behind: Ints = np.zeros((0, len(self._columns)), np.int64)  # And for each meter.
        self._enrolled: list[Connection] = []
        self._misenrolled: set[int] = set()
        self._roster = roster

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
        charger, phases = self._roster.chargers[seat], self.found[seat].phases
        if len(phases) > (1 if charger.neutral else 2) or (self._on[seat] >= 0).sum() > len(phases):
            self._on[seat], self.proven[seat] = self._prior(phases), False
        self.step_w[seat], self.overdraw[seat], self.doubted[seat] = 0, 1, False
        self.apply(seat)

    def set_overdraw(self, seat: int, overdraw: float) -> None:
        self.overdraw[seat] = overdraw
        self.apply(seat)

    def may_load(self, circuit: int, column: int) -> Mask:
        """The seats that have not been shown to stay off this limit."""
        may: Mask = np.ones(len(self.found), bool)
        if circuit in self._columns:
            may &= self._behind[:, self._columns[circuit]] > -_SURE
        return may & (self._on[:, column - 1] > -_SURE) if column else may

    def learn(self, seen: Observation) -> bool:
        """Returns whether any seat now counts differently."""
        layout = self._roster.layout
        is_clear = abs(seen.change_w) >= CLEAR_A * layout.step_w[seen.seats]
        seats, change_w = seen.seats[is_clear], seen.change_w[is_clear]
        if not 0 < len(seats) <= evidence.MOST_SEATS or layout.is_site[seats].any():
            return False
        small_w = np.zeros(len(self.found))
        small_w[seen.seats[~is_clear]] = seen.change_w[~is_clear]
        seen_w = {c: each_w - layout.load_w(small_w)[c] for c, each_w in seen.seen_w.items()}
        before = layout.shares[seats], layout.circuit[seats]
        shown = np.zeros(len(seats), bool)
        # A meter with phases says more than one without, and an outer one sees more seats.
        for circuit in sorted(seen_w, key=lambda each: (np.isnan(seen_w[each][1]), each)):
            inside = layout.inside(circuit)[seats]
            if (inside & ~shown).any():
                learn = self._count_phases if np.isnan(seen_w[circuit][1]) else self._find_phases
                shown |= inside & learn(seats[inside], change_w[inside], seen_w[circuit])
        for seat in seats.tolist():
            self.apply(seat)
        for circuit in seen_w.keys() & self._columns.keys():
            self._find_circuit(circuit, seats, change_w, seen_w[circuit][0], shown)
        for seat in seats.tolist():
            self._keep(seat)
            self.apply(seat)
        is_same = np.allclose(before[0], layout.shares[seats], atol=_GAIN_ERROR)
        return not (is_same and (before[1] == layout.circuit[seats]).all())

    def apply(self, seat: int) -> None:
        """Count a seat high against the limit, and low toward its driver's energy."""
        roster, charger = self._roster, self._roster.chargers[seat]
        if charger.is_site or not charger.name:
            return
        layout, (wired, name) = roster.layout, self.found[seat]
        on = self._phases(seat)
        circuit = layout.circuits.numbers.get(name, SITE)
        for inner, column in self._columns.items():
            # One observation may add to the circuits that a seat counts on, but not take away.
            if self._behind[seat, column] > 0 and layout.circuits.within[circuit, inner]:
                circuit = inner
        is_vacant = roster.state[seat] == messages.NO_CAR
        gain = self.gain[seat] * self.overdraw[seat]
        layout.connect(seat, circuit, [*{*on, *wired}] if is_vacant or not on else on, gain)
        count = min(int(roster.needs.phases[seat]), len(wired))
        if self.proven[seat]:
            count = sum(each in wired or self._on[seat, each - 1] == _SURE for each in on) or 1
        if count and not is_vacant:
            self.step_w[seat] = watts_per_amp(count, charger.volts, charger.neutral)
        if not is_vacant:
            # After a restart, the board still knows what an earlier gateway told it.
            told_w = min(int(roster.needs.step_w[seat]), 3 * charger.volts)
            layout.set_real(seat, int(self.step_w[seat]) or told_w or charger.step_w)

    def _reset(self, seat: int, apply: bool = True) -> None:
        circuits, (phases, name) = self._roster.layout.circuits, self.found[seat]
        self._on[seat], self.proven[seat], self.gain[seat] = self._prior(phases), False, 1
        inside = circuits.within[list(self._columns), circuits.numbers.get(name, SITE)]
        self._behind[seat] = inside - 1
        if apply:
            self.apply(seat)

    def _prior(self, phases: tuple[int, ...]) -> list[int]:
        return [0 if phase in phases else -1 for phase in (1, 2, 3)]

    def _phases(self, seat: int) -> tuple[int, ...]:
        return tuple((np.flatnonzero(self._on[seat] >= 0) + 1).tolist())

    def _least(self, seats: Ints) -> Floats:
        return np.where(self._roster.flags[seats] & messages.UNMETERED, _LEAST_ASSUMED, _LEAST)

    def _find_phases(self, seats: Ints, change_w: Ints, seen_w: Floats) -> bool:
        layout, charger = self._roster.layout, self._roster.chargers[seats[0]]
        steps_w = change_w * layout.circuits.volts / layout.step_w[seats]
        least = np.minimum(self._least(seats), 1 if charger.neutral else _LEAST_AT_AN_ANGLE)
        choices = [evidence.subsets(steps_w, least, each_w) for each_w in seen_w[1:]]
        if not all(map(len, choices)):
            return False
        scores = self._on[seats].T
        found = np.array(list(map(evidence.agreed, choices, np.fix(scores / _SURE)))).T
        if ((found >= 0).sum(axis=1) < (1 if charger.neutral else 2)).any():
            return False  # A battery, or a step in the base load, has hidden one of them.
        fits = all((c == (s >= 0)).all(axis=1).any() for c, s in zip(choices, scores, strict=True))
        self._on[seats] = _scored(self._on[seats], found)
        self.proven[seats] |= (found != 0).all(axis=1)
        self.doubted[seats] = (found == 0).any(axis=1) & (self.doubted[seats] | (not fits))
        if len(seats) == 1 and (found != 0).all():
            total_w = watts_per_amp(int((found > 0).sum()), charger.volts, charger.neutral)
            shown_w = seen_w * [charger.volts / total_w, *(found[0] > 0)]
            self._set_gain(seats[0], (shown_w / steps_w[0]).max())
        return True

    def _count_phases(self, seats: Ints, change_w: Ints, seen_w: Floats) -> bool:
        """A total tells how many phases one car uses. Which ones is taken from the enrolment."""
        layout, unproven = self._roster.layout, ~self.proven[seats] | (len(seats) == 1)
        if unproven.sum() != 1 or self._roster.flags[seats[unproven]] & messages.UNMETERED:
            return False
        seat, charger = seats[unproven][0], self._roster.chargers[seats[unproven][0]]
        others_w = (change_w * layout.real[seats] * self.gain[seats])[~unproven].sum()
        step_a, shown_w = change_w[unproven][0] / charger.step_w, seen_w[0] - others_w
        counts = range(1 if charger.neutral else 2, 4)
        by_count = {n: float(watts_per_amp(n, charger.volts, charger.neutral)) for n in counts}
        if not (count := evidence.phase_count(step_a, shown_w, by_count)):
            return False
        used = list(dict.fromkeys((*self.found[seat].phases, 1, 2, 3)))[:count]
        found = np.array([1 if phase in used else -1 for phase in (1, 2, 3)])
        self._on[seat], self.proven[seat] = _scored(self._on[seat], found), True
        self._set_gain(seat, shown_w / (step_a * by_count[count]))
        return True

    def _find_circuit(
        self, circuit: int, seats: Ints, change_w: Ints, seen_w: float, shown: Mask
    ) -> None:
        layout, column = self._roster.layout, self._columns[circuit]
        # Until its phases are known, a car may take a third of its nominal power.
        least = self._least(seats) * np.where(self.proven[seats], 1, 1 / 3)
        steps_w = change_w * layout.shares[seats, 0] / self.overdraw[seats]
        if len(choices := evidence.subsets(steps_w, least, seen_w)):
            scores = self._behind[seats, column]
            found = evidence.agreed(choices, np.fix(scores / _SURE))
            # A step that no meter has shown may have been hidden by a battery.
            found[(found < 0) & (scores >= 0) & ~shown] = 0
            self._behind[seats, column] = _scored(scores, found)
            self.doubted[seats] |= (found == 0) & ~(choices == (scores >= 0)).all(axis=1).any()

    def _set_gain(self, seat: int, gain: float) -> None:
        self.gain[seat] = min(gain, evidence.MOST_GAIN) if gain > 1 + _GAIN_ERROR else 1

    def _keep(self, seat: int) -> None:
        circuits, (phases, name) = self._roster.layout.circuits, self.found[seat]
        on, circuit = self._phases(seat), circuits.numbers.get(name, SITE)
        if (abs(self._on[seat]) == _SURE).all():
            if not set(on) <= set(phases):
                phases = on if len(on) >= len(phases) else tuple(dict.fromkeys(on + phases))
            elif len(on) == 1 < len(phases):  # A car with one phase uses the first terminal.
                first = phases.index(on[0])
                phases = phases[first:] + phases[:first]
        for inner, column in self._columns.items():
            score, is_inside = self._behind[seat, column], circuits.within[inner, circuit]
            if score == (-_SURE if is_inside else _SURE):
                circuit = circuits.paths[inner][-2] if is_inside else inner
        if (connection := Connection(phases, circuits.names[circuit])) != self.found[seat]:
            self._set_found(seat, connection)

    def _set_found(self, seat: int, connection: Connection) -> None:
        self.found[seat] = connection
        self.revision += 1
        is_wrong = connection != self._enrolled[seat]
        self._misenrolled = self._misenrolled | {seat} if is_wrong else self._misenrolled - {seat}


def _scored(scores: Ints, found: Ints) -> Ints:
    """An observation outweighs an enrolment or one earlier observation, but not two."""
    moved = np.clip(scores + found, -_SURE, _SURE)
    return np.where((moved == 0) & (found != 0), found, moved)
