"""One meter as control sees it: its base load, its faults, and the excess that it shows."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.metering.baseload import BaseLoad, Draws
from lowtide_aggregator.control.metering.plausibility import Plausibility
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import METER_S
from lowtide_common.rule import MAX_W

_ABSURD = 20  # Times the limit. Any fuse would have blown.
_GRACE_S = 30  # A meter that is silent for less than this stops no car.
_TOLERANCE_W = 1


class MeteringPoint:
    def __init__(
        self, includes_chargers: bool, volts: int, limit_w: Floats, base_peak_w: Floats
    ) -> None:
        self.includes_chargers = includes_chargers
        self.base = BaseLoad(volts)
        self.plausibility = Plausibility()
        self.over_since_s: Floats = np.full(4, np.inf)  # For the total and each phase.
        self._base_peak_w = base_peak_w
        self._absurd_w = min(_ABSURD * min(limit_w[0], limit_w[1:].sum()), MAX_W / 2)
        self._absurd = ""  # The last reading in words, if it cannot be true.

    @property
    def shows_chargers(self) -> bool:
        return self.includes_chargers and not self.plausibility.is_masked

    @property
    def evidence(self) -> str:
        """What a `fault` other than silence rests on."""
        return self._absurd or self.plausibility.evidence

    def read(
        self, reading: Reading, draws: Draws, limit_w: Floats, unsure_w: int, now_s: float
    ) -> None:
        is_possible = abs(reading.total_w) < self._absurd_w
        self._absurd = "" if is_possible else f"it reads {reading.total_w:.0f} W"
        if self._absurd:
            return
        was_wrong = self.plausibility.verdict or self.plausibility.is_masked
        if self.includes_chargers:
            self.plausibility.read(reading.total_w, now_s, self.base.lag_s, unsure_w)
        is_masked = self.plausibility.is_masked
        self.base.read(reading, now_s, draws if self.includes_chargers else None, is_masked)
        if was_wrong and not (self.plausibility.verdict or is_masked):
            self.start_afresh(draws)
        is_over = (self.base.reading_w > limit_w + _TOLERANCE_W) & self.includes_chargers
        is_over &= not self.plausibility.verdict
        self.over_since_s = np.where(is_over, np.minimum(self.over_since_s, now_s), np.inf)

    def start_afresh(self, draws: Draws) -> None:
        self.base.start_afresh(draws, self.plausibility.is_masked)

    def fault(self, now_s: float) -> str:
        """Why the meter is not trusted: silent, frozen, reversed or implausible. Else empty."""
        if self._absurd:
            return "implausible"
        return "silent" if now_s - self.base.read_s > METER_S else self.plausibility.verdict

    def is_late(self, now_s: float) -> bool:
        """Whether it has only just fallen silent, or the gateway has only just started."""
        is_sound = not (self._absurd or self.plausibility.verdict)
        return (
            is_sound
            and now_s - self.base.read_s > METER_S
            and (now_s - max(self.base.read_s, 0) < _GRACE_S)
        )

    def assumed_w(self, under_signal: bool, now_s: float) -> Floats:
        """The base load to allow for during a fault."""
        fault = self.fault(now_s)
        if self.is_late(now_s):
            return self.base.peak_w
        # What a wrong meter last read says little, and could leave no room to try it again.
        if fault == "silent" or fault == "frozen" and under_signal:
            return np.maximum(self._base_peak_w, self.base.peak_w)
        return self._base_peak_w
