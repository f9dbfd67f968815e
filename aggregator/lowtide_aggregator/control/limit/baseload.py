"""The base load, from a meter whose readings may include the chargers and may lag them."""

from collections import deque

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import METER_S, RESTORE_S

_MEAN_S = 60


class BaseLoad:
    """Vectors hold watts: the total, then the three phases.

    A reading may show the chargers as they were at any moment of the last `lag_s`. That gives a
    low and a high estimate. Cuts follow the low one, so that they do not feed on their own echo.
    Raises must also fit the high one.
    """

    def __init__(self, includes_chargers: bool, volts: int) -> None:
        self.includes_chargers = includes_chargers
        self.read_s = -np.inf
        self.reading: Reading | None = None
        self.period_s = 1.0
        self.peak_w: Floats = np.zeros(4)  # The highest low estimate of the last RESTORE_S.
        self.high_w: Floats = np.zeros(4)
        self.now_w = 0.0
        self._volts = volts
        self._chargers: deque[tuple[float, Floats, Floats]] = deque()
        self._samples: deque[tuple[float, float, Floats]] = deque()

    @property
    def lag_s(self) -> float:
        return 2 * self.period_s + 1

    def note_chargers(self, now_s: float, least_w: Floats, most_w: Floats) -> None:
        """Bounds on what the chargers draw from now on."""
        notes = self._chargers
        if notes and notes[-1][0] > now_s - 0.25:
            since_s, least_before_w, most_before_w = notes.pop()
            notes.append(
                (since_s, np.minimum(least_w, least_before_w), np.maximum(most_w, most_before_w))
            )
        notes.append((now_s, least_w, most_w))
        while len(notes) > 1 and notes[1][0] <= now_s - self.lag_s:
            notes.popleft()

    def read(self, reading: Reading, now_s: float) -> None:
        if 0 < now_s - self.read_s <= METER_S:
            self.period_s += (now_s - self.read_s - self.period_s) / 2
        self.read_s, self.reading = now_s, reading
        phase_w = np.array(reading.phase_a or (0, 0, 0)) * self._volts
        low_w = high_w = np.array([reading.total_w, *phase_w], float)
        self.now_w = reading.total_w
        if self.includes_chargers and self._chargers:
            low_w = low_w - np.max([most_w for _, _, most_w in self._chargers], axis=0)
            high_w = high_w - np.min([least_w for _, least_w, _ in self._chargers], axis=0)
            self.now_w -= self._chargers[-1][1][0]
        if reading.phase_a is None:  # Any one phase may carry all of it.
            low_w[1:], high_w[1:] = max(low_w[0], 0), max(high_w[0], 0)
        samples = self._samples
        while samples and not now_s - RESTORE_S < samples[0][0] < now_s:
            samples.popleft()
        samples.append((now_s, self.now_w, low_w))
        self.peak_w = np.max([low_w for _, _, low_w in samples], axis=0)
        self.high_w = np.maximum(high_w, self.peak_w)

    def discount(self, chargers_w: Floats) -> None:
        """This much of what has passed for base load was a charger that had not been heard."""
        if self.includes_chargers and self.reading:
            if self.reading.phase_a is None:
                chargers_w = np.full(4, chargers_w[0])
            self._samples = deque(
                (at_s, base_w - chargers_w[0], low_w - chargers_w)
                for at_s, base_w, low_w in self._samples
            )
            self.now_w -= chargers_w[0]
            self.peak_w = self.peak_w - chargers_w

    def typical_w(self) -> int:
        """The last minute's median, which a kettle or a late reading does not move."""
        recent_w = [base_w for at_s, base_w, _ in self._samples if at_s > self.read_s - _MEAN_S]
        return round(float(np.median(recent_w))) if recent_w else 0
