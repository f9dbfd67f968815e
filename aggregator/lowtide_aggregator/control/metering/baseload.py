"""The base load, from a meter whose readings may include the chargers and may lag them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import METER_S, RESTORE_S

_MEAN_S = 60
_JUDGED_S = 20  # Beyond the lag, a step in the reading has been judged within this time.
_CAR_W = 1300  # Just under 6 A. A smaller fall in the load is not a car that has stopped.
_STEADY_W = 100  # While the chargers move by more, a late reading could pass for a fall.


class Draws(NamedTuple):
    """What the chargers behind a meter draw."""

    least_w: Floats  # As their boards have measured it.
    most_w: Floats  # With the raises that may not have been reported yet.
    assumed_w: Floats  # Granted to chargers that measure nothing.
    unproven_w: Floats  # The part of the first and third that the meter has not been seen to show.
    strayed_w: Floats  # The part of the first that may be counted on a phase too many.


class BaseLoad:
    """Vectors hold watts: the total, then the three phases.

    A reading may show the chargers as they were at any moment of the last `lag_s`. That gives a
    low and a high estimate. Cuts follow the low one, so that they do not feed on their own echo.
    Raises must also fit the high one.
    """

    def __init__(self, volts: int) -> None:
        self.read_s = -np.inf
        self.reading: Reading | None = None
        self.reading_w: Floats = np.zeros(4)
        self.period_s = 1.0
        self.peak_w: Floats = np.zeros(4)  # The highest low estimate of the last RESTORE_S.
        self.now_w: Floats = np.zeros(4)
        self.withheld_w = 0.0  # The most assumed draw that may be passing for base load.
        self._volts = volts
        self._high_w: Floats = np.zeros(4)
        self._before_w: Floats = np.zeros(4)  # The base load from before any assumed draw.
        self._unproven_w: Floats = np.zeros(4)  # At the last reading.
        self._freed_w: Floats = np.zeros(4)  # How far that has fallen since.
        self._notes: deque[tuple[float, Floats]] = deque()
        self._readings: deque[tuple[float, Floats]] = deque()
        self._samples: deque[tuple[float, Floats, Floats]] = deque()

    @property
    def lag_s(self) -> float:
        return 2 * self.period_s + 1

    @property
    def high_w(self) -> Floats:
        """Draw that was only believed is not room until a reading shows that it has gone."""
        has_phases = self.reading and self.reading.phase_a
        return self._high_w + (self._freed_w if has_phases else self._freed_w[0])

    def note(self, draws: Draws, now_s: float) -> None:
        """What the chargers draw from now on."""
        notes = self._notes
        # Negated, the lower bounds too are found as a maximum.
        note = np.array([-draws.least_w, draws.most_w, -draws.assumed_w, draws.assumed_w])
        if notes and notes[-1][0] > now_s - 0.25:
            since_s, before = notes.pop()
            notes.append((since_s, np.maximum(note, before)))
        notes.append((now_s, note))
        while len(notes) > 1 and notes[1][0] <= now_s - self.lag_s:
            notes.popleft()
        self._freed_w = np.maximum(self._freed_w, self._unproven_w - draws.unproven_w)

    def read(self, reading: Reading, now_s: float, draws: Draws | None, is_masked: bool) -> None:
        """`draws` is None if the meter does not include the chargers."""
        if 0 < now_s - self.read_s <= METER_S:
            self.period_s += (now_s - self.read_s - self.period_s) / 2
        self.read_s, self.reading = now_s, reading
        phase_w = [amps * self._volts for amps in reading.phase_a or (0, 0, 0)]
        self.reading_w = np.array([reading.total_w, *phase_w], float)
        estimates_w = np.array([self.reading_w] * 3)
        if draws:
            self.note(draws, now_s)
            estimates_w = self._without_chargers(draws)
            # What looks like export may be that phase, and must not become room.
            estimates_w = np.maximum(estimates_w, np.minimum(estimates_w + draws.strayed_w, 0))
        while self._readings and self._readings[0][0] < now_s - self.lag_s - _JUDGED_S:
            self._readings.popleft()
        self._readings.append((now_s, self.reading_w))
        if is_masked:
            # The cars count on top. A rise may be the step that unmasks it, so cuts wait for that.
            lowest_w = np.minimum.reduce([each for _, each in self._readings])
            estimates_w[0], estimates_w[1:] = np.maximum(estimates_w[0], lowest_w), self.reading_w
        self._unproven_w = draws.unproven_w if draws else np.zeros(4)
        self._freed_w = np.zeros(4)
        if reading.phase_a is None:  # Any one phase may carry all of it.
            estimates_w[:, 1:] = np.maximum(estimates_w[:, :1], 0)
        low_w, high_w, self.now_w = estimates_w
        samples = self._samples
        while samples and not now_s - RESTORE_S < samples[0][0] < now_s:
            samples.popleft()
        samples.append((now_s, self.now_w, low_w))
        self.peak_w = np.maximum.reduce([low_w for _, _, low_w in samples])
        self._high_w = np.maximum(high_w, self.peak_w)

    def start_afresh(self, draws: Draws, is_masked: bool) -> None:
        """Earlier estimates took the wrong draws off the readings."""
        self._notes.clear()
        self._samples.clear()
        if self.reading:
            self.read(self.reading, self.read_s, draws, is_masked)

    def discount(self, chargers_w: Floats) -> None:
        """This much of what has passed for base load was a charger that had not been heard."""
        if self.reading:
            if self.reading.phase_a is None:
                chargers_w = np.full(4, chargers_w[0])
            self._samples = deque(
                (at_s, base_w - chargers_w, low_w - chargers_w)
                for at_s, base_w, low_w in self._samples
            )
            self.now_w, self.peak_w = self.now_w - chargers_w, self.peak_w - chargers_w
            self._before_w = self._before_w - chargers_w

    def typical_w(self) -> Floats:
        """The last minute's median, which a kettle or a late reading does not move."""
        recent_w = [base_w for at_s, base_w, _ in self._samples if at_s > self.read_s - _MEAN_S]
        return np.median(recent_w, axis=0) if recent_w else np.zeros(4)

    def _without_chargers(self, draws: Draws) -> Floats:
        """The low estimate, the high one, and the one for this moment."""
        least_w, most_w, least_assumed_w, most_assumed_w = abs(
            np.maximum.reduce([note for _, note in self._notes])
        )
        rest_w = self.reading_w - np.array([most_w, least_w, draws.least_w])
        if not most_assumed_w.any():
            self.withheld_w = 0
            if most_w[0] - least_w[0] < _CAR_W:
                self._before_w = rest_w[0].copy()
            return rest_w
        # A bay may be empty and a car full, so assumed draw is taken off only while the meter
        # stays above the earlier base load. That follows a slow fall, but not a car's stop.
        naive_w = rest_w - np.array([most_assumed_w, least_assumed_w, draws.assumed_w])
        follows = (self._before_w - naive_w[1] < _CAR_W) & (most_w[0] - least_w[0] < _STEADY_W)
        self._before_w = np.minimum(self._before_w, np.where(follows, naive_w[1], rest_w[1]))
        estimates_w: Floats = np.maximum(naive_w, np.minimum(self._before_w, rest_w))
        self.withheld_w = (estimates_w - naive_w)[0].max()
        return estimates_w
