"""Learns from the meters where each charger is wired, and which phases each car uses."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.metering import evidence
from lowtide_aggregator.control.metering.findings import GAIN_ERROR, SURE, Findings
from lowtide_aggregator.control.metering.steps import Observation
from lowtide_aggregator.control.ratings import watts_per_amp
from lowtide_common import messages

CLEAR_A = 3  # A smaller step is lost in the base load.
_CLEAN = 0.05
# The least share of a step that a meter shows: with an ammeter that is off, with no ammeter and a
# car that takes less than its offer, and where currents between lines add at an angle.
_LEAST, _LEAST_ASSUMED, _LEAST_AT_AN_ANGLE = 0.75, 0.3, 0.4


class Survey(Findings):
    """Findings that weigh each observation."""

    def doubt(self, circuit: int, base_w: Floats) -> None:
        """Note the cars that would explain an odd base load, if they were wired otherwise."""
        roster, layout = self._roster, self._roster.layout
        # A phase that seems to export, while the total does not, is counted for absent cars.
        if base_w[1:].min() < -CLEAR_A * layout.circuits.volts < base_w[0]:
            on = layout.shares[:, 1 + np.argmin(base_w[1:])] > 0
            self.doubted |= on & layout.inside(circuit) & ~self.proven & ~layout.is_site
        if circuit in self._columns:
            fits = (roster.draw_w > 0) & (roster.draw_w * layout.real * _LEAST < base_w[0])
            outside = self.may_load(circuit, 0) & ~layout.inside(circuit)
            self.doubted |= fits & outside & ~layout.is_site

    def learn(self, seen: Observation) -> bool:
        """Returns whether any seat now counts differently."""
        layout = self._roster.layout
        is_clear = abs(seen.change_w) >= CLEAR_A * layout.step_w[seen.seats]
        seats, change_w = seen.seats[is_clear], seen.change_w[is_clear]
        # A start that a cut took back at once has shown nothing.
        undone = seen.seats[seen.change_w == 0]
        self.doubted[undone] |= ~self.proven[undone] & ~layout.is_site[undone]
        if not 0 < len(seats) <= evidence.MOST_SEATS or layout.is_site[seats].any():
            return False
        small_w = np.zeros(len(self.found))
        small_w[seen.seats[~is_clear]] = seen.change_w[~is_clear]
        seen_w = {c: each_w - layout.load_w(small_w)[c] for c, each_w in seen.seen_w.items()}
        before = layout.shares[seats], layout.circuit[seats]
        shown, unmetered = np.zeros(len(seats), bool), np.ones(len(seats), bool)
        # A meter with phases says more than one without, and an outer one sees more seats.
        for circuit in sorted(seen_w, key=lambda each: (np.isnan(seen_w[each][1]), each)):
            inside = layout.inside(circuit)[seats]
            if (inside & ~shown).any():
                learn = self._count_phases if np.isnan(seen_w[circuit][1]) else self._find_phases
                shown |= inside & learn(seats[inside], change_w[inside], seen_w[circuit])
            unmetered &= ~inside
        self.doubted[seats[unmetered]] = False
        for seat in seats.tolist():
            self.apply(seat)
        for circuit in seen_w.keys() & self._columns.keys():
            self._find_circuit(circuit, seats, change_w, seen_w[circuit][0])
        for seat in seats.tolist():
            self._keep(seat)
            # What differs from the enrolment, and has been seen only once, is worth a second look.
            differs = (self._on[seat] >= 0) != (np.array(self._prior(self.found[seat].phases)) >= 0)
            self.doubted[seat] |= self._is_limited and (abs(self._on[seat][differs]) < SURE).any()
            self.apply(seat)
        is_same = np.allclose(before[0], layout.shares[seats], atol=GAIN_ERROR)
        return not (is_same and (before[1] == layout.circuit[seats]).all())

    def _gains(self, seats: Ints, least: Floats | float = 1) -> Floats:
        """The least and the most that a meter may show of each seat's step."""
        gains = np.array([[_LEAST], [evidence.MOST_GAIN]]).repeat(len(seats), axis=1)
        if len(seats) > 1:  # Beside others, what is known of a seat's gain sharpens the picture.
            known = (self.proven[seats] | ~self.varies[seats]) & ~self.doubted[seats]
            gains[:, known] = self.gain[seats[known]] * np.array([[0.9], [1.1]])
        gains[0, self._roster.flags[seats] & messages.UNMETERED > 0] = _LEAST_ASSUMED
        gains[0] = np.minimum(gains[0], least)
        return gains

    def _find_phases(self, seats: Ints, change_w: Ints, seen_w: Floats) -> bool:
        layout, charger = self._roster.layout, self._roster.chargers[seats[0]]
        steps_w = change_w * layout.circuits.volts / layout.step_w[seats]
        gains = self._gains(seats, 1 if charger.neutral else _LEAST_AT_AN_ANGLE)
        choices = [evidence.subsets(steps_w, gains, each_w) for each_w in seen_w[1:]]
        if not all(map(len, choices)):
            return False
        scores = self._on[seats].T
        # With only such seats in question, those that have no choice of phases are believed too.
        open_seats = self.doubted[seats] | self.varies[seats] & ~self.proven[seats]
        believed = ~open_seats & (self.proven[seats] | open_seats.any())
        known = np.where(scores >= 0, 1, -1) * believed
        found = np.array(list(map(evidence.agreed, choices, known))).T
        if ((found >= 0).sum(axis=1) < (1 if charger.neutral else 2)).any():
            return False  # A battery, or a step in the base load, has hidden one of them.
        fits = all((c == (s >= 0)).all(axis=1).any() for c, s in zip(choices, scores, strict=True))
        # A phase that stays quite still, while the others move by just the steps, counts twice.
        error_w = abs(seen_w[1:] - steps_w @ np.where(found, found > 0, scores.T >= 0)).max()
        conflicts = (found * scores.T < 0).any(axis=1) & self.proven[seats]
        is_clean = error_w < _CLEAN * abs(steps_w).min() and not conflicts.any()
        is_clean &= np.array(list(map(self._is_first_terminals, seats, found)))[:, None]
        found_twice = np.where(is_clean & (found < 0), -SURE, found)
        # Where some phases are unclear, one that is new to a seat only calls for another step.
        is_rash = (found == 0).any(axis=1, keepdims=True) & (found > 0) & (scores.T < 0)
        self._on[seats] = _scored(self._on[seats], found_twice * ~is_rash)
        if len(seats) > 1:  # A phase that the enrolment lacks must be seen in a step of its own.
            wired = np.array([self._prior(self.found[seat].phases) for seat in seats]) == 0
            most = np.where(wired, SURE, np.maximum(scores.T, 1))
            self._on[seats] = np.minimum(self._on[seats], most)
        self.proven[seats] |= (found != 0).all(axis=1)
        was_in_doubt = self.doubted[seats] | ~believed & (not fits) | is_rash.any(axis=1)
        self.doubted[seats] = (found == 0).any(axis=1) & was_in_doubt | conflicts
        if len(seats) == 1 and (found != 0).all():
            total_w = watts_per_amp(int((found > 0).sum()), charger.volts, charger.neutral)
            shown_w = seen_w * [charger.volts / total_w, *(found[0] > 0)]
            self._set_gain(seats[0], (shown_w / steps_w[0]).max())
        return True

    def _is_first_terminals(self, seat: int, found: Ints) -> bool:
        used = {*(np.flatnonzero(found >= 0) + 1).tolist()}
        return used == {*self.found[seat].phases[: len(used)]}

    def _count_phases(self, seats: Ints, change_w: Ints, seen_w: Floats) -> bool:
        """A total tells how many phases one car uses. Which ones is taken from the enrolment."""
        layout, doubted = self._roster.layout, self.doubted[seats]
        unproven = ~self.proven[seats] | doubted | (len(seats) == 1)
        is_assumed = self._roster.flags[seats] & messages.UNMETERED > 0
        if is_assumed.any() and not (unproven.sum() == 1 and doubted.any()):
            return False
        expected_w = change_w * layout.real[seats] * self.gain[seats]
        if unproven.sum() != 1:
            choices = evidence.subsets(expected_w, self._gains(seats), seen_w[0])
            self.doubted[seats] |= (
                unproven
                & (abs(seen_w[0]) > abs(expected_w.sum()) / 10)
                & (not choices.all(axis=1).any())
            )
            return False
        seat, charger = seats[unproven][0], self._roster.chargers[seats[unproven][0]]
        others_w = expected_w[~unproven].sum()
        step_a, shown_w = change_w[unproven][0] / charger.step_w, seen_w[0] - others_w
        counts = range(1 if charger.neutral else 2, 4)
        by_count = {n: watts_per_amp(n, charger.volts, charger.neutral) for n in counts}
        if not (count := evidence.phase_count(step_a, shown_w, by_count)):
            return False
        if is_assumed.any() and count <= len(self.found[seat].phases):
            return False  # A car behind a contact may take less than its offer, but never more.
        count_before, self._last_count[seat] = self._last_count[seat], count
        if count > len(self.found[seat].phases) and count != count_before:
            # The base load may have moved too, and would then be taken for a car and become room.
            self.doubted[seat] = True
            return False
        used = list(dict.fromkeys((*self.found[seat].phases, 1, 2, 3)))[:count]
        found = np.array([1 if phase in used else -1 for phase in (1, 2, 3)])
        self._on[seat], self.proven[seat] = _scored(self._on[seat], found), True
        self.doubted[seat] = False
        self._set_gain(seat, shown_w / (step_a * by_count[count]))
        return True

    def _find_circuit(self, circuit: int, seats: Ints, change_w: Ints, seen_w: float) -> None:
        layout, column = self._roster.layout, self._columns[circuit]
        # Until its phases are known, a car may take a third of its nominal power.
        gains = self._gains(seats, np.where(self.varies[seats] & ~self.proven[seats], 1 / 4, 1))
        steps_w = change_w * layout.shares[seats, 0] / self.overdraw[seats]
        if len(choices := evidence.subsets(steps_w, gains, seen_w)):
            scores = self._behind[seats, column]
            found = evidence.agreed(choices, np.fix(scores / SURE))
            # Among several steps, one that seems to have strayed here is only made doubtful.
            scores = np.minimum(
                _scored(scores, found), SURE if len(seats) == 1 else np.maximum(scores, 1)
            )
            if len(seats) > 1 and abs(seen_w) > abs(steps_w).min() / 4:
                # The meter moved, and it may have been any of them. So none is cleared for good.
                scores = np.maximum(scores, np.minimum(self._behind[seats, column], -1))
            self._behind[seats, column] = scores
            is_explained = (choices == layout.inside(circuit)[seats]).all(axis=1).any()
            may_have_strayed = ~layout.inside(circuit)[seats] & (abs(scores) < SURE)
            self.doubted[seats] |= may_have_strayed & ((scores > 0) | (not is_explained))


def _scored(scores: Ints, found: Ints) -> Ints:
    """An observation outweighs an enrolment or one earlier observation, but not two."""
    moved = np.clip(scores + found, -SURE, SURE)
    return np.where((moved == 0) & (found != 0), found, moved)
