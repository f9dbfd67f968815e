"""What the chargers may take: the limits, outside signals, and the base load on each circuit."""

from collections.abc import Callable

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.circuits import SITE, Circuits
from lowtide_aggregator.control.metering.baseload import BaseLoad
from lowtide_aggregator.control.metering.point import MeteringPoint
from lowtide_aggregator.control.ratings import Limit
from lowtide_aggregator.control.tariff import Tariff


class Supply:
    """`includes_chargers` is None for a site without a meter, whose limit is a fixed budget."""

    def __init__(
        self, limit: Limit, includes_chargers: bool | None, tariff: Tariff | None = None
    ) -> None:
        self.tariff = tariff or Tariff()
        self.circuits = circuits = Circuits(limit)
        kinds = [includes_chargers, *(each.includes_chargers for each in limit.circuits)]
        self.points = {
            circuit: MeteringPoint(
                kind, limit.volts, circuits.limit_w[circuit], circuits.base_peak_w[circuit]
            )
            for circuit, kind in enumerate(kinds)
            if kind is not None
        }
        self._lowered = self._regulation = self._cap = (0, -np.inf)  # Watts, and until when.

    def fault(self, now_s: float) -> str:
        """Why the site's own meter is not trusted, if it is not."""
        return self.points[SITE].fault(now_s) if SITE in self.points else ""

    def lower_limit(self, limit_w: int, until_s: float) -> None:
        self._lowered = (limit_w, until_s)

    def cap_chargers(self, cap_w: int, until_s: float) -> None:
        self._cap = (cap_w, until_s)

    def chargers_cap_w(self, now_s: float) -> float:
        """The most that the chargers together may draw from the grid."""
        return self._cap[0] if now_s < self._cap[1] else np.inf

    def capped_w(self, room_w: Floats, base_w: float | Floats, times_s: float | Floats) -> Floats:
        """Tables of room, within that cap. A surplus in the site's base load comes on top of it."""
        cap_w = np.where(times_s < self._cap[1], self._cap[0] + np.maximum(-base_w, 0), np.inf)
        room_w = room_w.copy()
        room_w[..., SITE, 0] = np.minimum(room_w[..., SITE, 0], cap_w)
        return room_w

    def room_w(self, base_w: Floats, now_s: float) -> Floats:
        """The table of what the chargers may take beside this base load."""
        room_w: Floats = self.limit_w(now_s) - base_w
        return self.capped_w(room_w, base_w[SITE, 0], now_s) if now_s < self._cap[1] else room_w

    def regulate(self, signal_w: int, until_s: float) -> None:
        self._regulation = (signal_w, until_s)

    def signal_w(self, now_s: float) -> int:
        return self._regulation[0] if now_s < self._regulation[1] else 0

    def limit_w(self, now_s: float) -> Floats:
        """The table of limits, infinite where there is none."""
        limit_w = self.circuits.limit_w.copy()
        if now_s < self._lowered[1]:
            limit_w[SITE, 0] = min(limit_w[SITE, 0], self._lowered[0])
        return limit_w

    def limits_w(self, times_s: Floats) -> Floats:
        """`limit_w` at each of these times."""
        lowered = (times_s < self._lowered[1])[:, None, None]
        return np.where(lowered, self.limit_w(-np.inf), self.circuits.limit_w)

    def peak_w(self, now_s: float) -> Floats:
        """The table of base loads that cuts follow."""
        return self._table(lambda base: base.peak_w, now_s)

    def high_w(self, now_s: float) -> Floats:
        """The table of base loads that raises must fit beside."""
        return self._table(lambda base: base.high_w, now_s)

    def typical_w(self, now_s: float) -> Floats:
        return self._table(BaseLoad.typical_w, now_s)

    def _table(self, estimate_w: Callable[[BaseLoad], Floats], now_s: float) -> Floats:
        """A circuit without a meter carries the base load that is metered below it."""
        table_w = np.zeros((len(self.circuits), 4))
        for circuit, point in self.points.items():
            if point.fault(now_s):
                row_w = point.assumed_w(now_s < self._lowered[1], now_s)
            else:
                row_w = estimate_w(point.base)
            if self.circuits.grid == "no-neutral":
                # Currents add at an angle there, so a line shows less than the sum of its chargers.
                # That is not export, and the next car may add at another angle.
                row_w = np.maximum(row_w, min(row_w[0], 0))
            table_w[circuit] = row_w
            for feeder in self.circuits.paths[circuit][-2::-1]:
                if feeder in self.points:
                    break
                table_w[feeder] += row_w
        return table_w
