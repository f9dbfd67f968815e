"""What the chargers may take: the limit, outside signals, and how far the meter can be trusted."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.limit.baseload import BaseLoad
from lowtide_aggregator.control.limit.plausibility import Plausibility
from lowtide_aggregator.control.ratings import Limit
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import METER_S
from lowtide_common.rule import MAX_W

_ABSURD = 20  # Times the limit. Any fuse would have blown.


class Supply:
    """`includes_chargers` is None for a site without a meter, whose limit is a fixed budget."""

    def __init__(self, limit: Limit, includes_chargers: bool | None) -> None:
        self.has_meter = includes_chargers is not None
        self.base = BaseLoad(bool(includes_chargers), limit.volts)
        self.plausibility = Plausibility()
        self._limit_w = limit.watts
        self._absurd_w = min(_ABSURD * min(self._limit_w[0], self._limit_w[1:].sum()), MAX_W / 2)
        self._absurd = ""  # The last reading in words, if it cannot be true.
        self._lowered = self._regulation = (0, -np.inf)  # Watts, and until when.

    def read(self, reading: Reading, now_s: float, unsure_w: int = 0) -> None:
        is_possible = abs(reading.total_w) < self._absurd_w
        self._absurd = "" if is_possible else f"it reads {reading.total_w:.0f} W"
        if self._absurd:
            return
        self.base.read(reading, now_s)
        if self.base.includes_chargers:
            self.plausibility.read(reading.total_w, now_s, self.base.lag_s, unsure_w)

    def step(self, seat: int, change_w: int, now_s: float) -> None:
        """A board has measured a change in its draw."""
        if self.base.includes_chargers:
            self.plausibility.step(seat, change_w, now_s)

    def fault(self, now_s: float) -> str:
        """Why the meter is not trusted: silent, frozen, reversed or implausible. Else empty."""
        if not self.has_meter:
            return ""
        if self._absurd:
            return "implausible"
        return "silent" if now_s - self.base.read_s > METER_S else self.plausibility.verdict

    @property
    def evidence(self) -> str:
        """What a `fault` other than silence rests on."""
        return self._absurd or self.plausibility.evidence

    def lower_limit(self, limit_w: int, until_s: float) -> None:
        self._lowered = (limit_w, until_s)

    def regulate(self, signal_w: int, until_s: float) -> None:
        self._regulation = (signal_w, until_s)

    def signal_w(self, now_s: float) -> int:
        return self._regulation[0] if now_s < self._regulation[1] else 0

    def limit_w(self, now_s: float) -> Floats:
        """The total and the three phases, infinite where there is no limit."""
        limit_w = self._limit_w.copy()
        if now_s < self._lowered[1]:
            limit_w[0] = min(limit_w[0], self._lowered[0])
        return limit_w


def total_w(watts: Floats) -> int | None:
    """The most that the total and the phases allow together, or None for no limit."""
    most_w = min(watts[0], np.maximum(watts[1:], 0).sum())
    return int(np.floor(most_w)) if np.isfinite(most_w) else None
