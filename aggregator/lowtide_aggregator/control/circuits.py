"""The site's circuits as a tree, and the load that the chargers put on each of them.

A table of loads, limits or room has a row for each circuit, with the whole site first. Its four
columns are the total in watts, and the three phases as amps times the site's nominal volts.
"""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.ratings import Circuit, Limit

SITE = 0
PLACES = ("the total", "L1", "L2", "L3")


class Circuits:
    def __init__(self, limit: Limit) -> None:
        self.volts, self.grid = limit.volts, limit.grid
        self.names = ["", *(each.name for each in limit.circuits)]
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.paths = [[SITE]]  # For each circuit, those that feed it and then itself.
        for each in limit.circuits:
            self.paths.append([*self.paths[self.numbers[each.parent]], len(self.paths)])
        self.within: Mask = np.zeros((len(self), len(self)), bool)  # By outer, then inner circuit.
        for inner, path in enumerate(self.paths):
            self.within[path, inner] = True
        depth = max(map(len, self.paths))
        # By depth, each circuit's feeder at that depth, or -1.
        self.levels: Ints = np.array([each + [-1] * (depth - len(each)) for each in self.paths]).T
        parts: list[Limit | Circuit] = [limit, *limit.circuits]
        self.limit_w = self._table([(each.total_w, each.phase_a) for each in parts])
        self.base_peak_w = self._table([(each.base_peak_w, each.base_peak_a) for each in parts])
        self._sums = self.within.astype(float)

    def __len__(self) -> int:
        return len(self.names)

    def gather(self, own_w: Floats) -> Floats:
        """From what is connected to each circuit directly, all that flows through it."""
        return own_w if len(self) == 1 else np.einsum("oi,i...->o...", self._sums, own_w)

    def worst(self, table: Floats) -> Floats:
        """For each circuit, the highest entries among itself and those that feed it."""
        worst: Floats = table[self.levels.clip(SITE)].max(axis=0)
        return worst

    def describe(self, circuit: int, column: int) -> str:
        name = self.names[circuit]
        return f"{PLACES[column]} of {name}" if name else PLACES[column]

    def _table(self, rows: list[tuple[float | None, float | None]]) -> Floats:
        table = np.array(rows, float)[:, [0, 1, 1, 1]] * [1, *[self.volts] * 3]
        return np.where(np.isnan(table), np.inf, table)


def most_w(row_w: Floats) -> int | None:
    """The most that a circuit's total and its phases allow together, or None for no limit."""
    total_w = min(row_w[0], np.maximum(row_w[1:], 0).sum())
    return int(np.floor(total_w)) if np.isfinite(total_w) else None
