"""The grid's lines and voltage, and the current that a load causes in each line.

A current is a phasor against its own line's voltage. With a neutral, all of them are real.
"""

import cmath
import math
from functools import cache
from typing import TypeAlias

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.errors import InputError

PerLine: TypeAlias = tuple[complex, ...]

_LINES = (1, 2, 3)
_ROOT_3 = math.sqrt(3)


class Mains:
    """`volts` lie between a line and the neutral, or between two lines where there is none."""

    def __init__(self, grid: Grid, volts: float) -> None:
        if grid not in ("three-phase", "split-phase", "no-neutral"):
            raise InputError(f'grid is {grid!r}: give "three-phase", "split-phase" or "no-neutral"')
        self.grid, self.volts, self.nominal_volts = grid, volts, volts
        self.lines = _LINES[:2] if grid == "split-phase" else _LINES
        self.neutral = grid != "no-neutral"
        self.even = self.volt_amps(self.lines)

    @property
    def star_volts(self) -> float:
        """Between a line and the star point: the watts of each amp that is in phase."""
        return self.volts if self.neutral else self.volts / _ROOT_3

    def check(self, terminals: tuple[int, ...]) -> None:
        least = 1 if self.neutral else 2
        if len(set(terminals) & set(self.lines)) != len(terminals) or len(terminals) < least:
            raise InputError(
                f"phases are {terminals}: on a {self.grid} grid, give at least {least} "
                f"of the lines {self.lines}, each once"
            )

    def supply(self, terminals: tuple[int, ...]) -> tuple[float, int]:
        """The volts and the number of phases that a car finds on these lines."""
        if len(terminals) == 2 and self.grid != "three-phase":
            return self.volts * (2 if self.neutral else 1), 1
        return self.volts, len(terminals)

    def carrying(self, terminals: tuple[int, ...], phases: int) -> tuple[int, ...]:
        """The lines that carry the current of a car that uses so many phases."""
        if self.grid == "split-phase":
            return terminals
        if not self.neutral and phases == 1:
            return terminals[:2]
        if phases > len(terminals):  # A test has raised `charger.phases`.
            terminals += tuple(line for line in _LINES if line not in terminals)
        return terminals[:phases]

    def volt_amps(self, lines: tuple[int, ...]) -> PerLine:
        """Each line's current times `volts`, for one watt of a resistive load on these lines."""
        return _volt_amps(lines, self.neutral)

    def amps(self, volt_amps: complex) -> float:
        """What a meter shows of a line: the size of its current, negative for export."""
        return math.copysign(abs(volt_amps), volt_amps.real) / self.volts


@cache
def _volt_amps(lines: tuple[int, ...], neutral: bool) -> PerLine:
    if neutral:
        return tuple((line in lines) / len(lines) for line in _LINES)
    if len(lines) == 3:
        return (1 / _ROOT_3,) * 3
    # The current follows the voltage between the two lines, which is 30 degrees off each one's.
    star = {line: cmath.rect(1, -2 * math.pi / 3 * line) for line in lines}
    other = dict(zip(lines, reversed(lines), strict=True))
    return tuple(
        (1 - star[other[line]] / star[line]) / _ROOT_3 if line in lines else 0 for line in _LINES
    )
