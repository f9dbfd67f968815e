"""The kinds of grid: their voltage, their phases, and the ways to connect a charger."""

from collections.abc import Sequence
from typing import get_args

from lowtide_aggregator.control.ratings import Grid

GRIDS: tuple[Grid, ...] = get_args(Grid)
USUAL: Grid = "three-phase"


def usual_volts(grid: object) -> int:
    return 120 if grid == "split-phase" else 230


def has_neutral(grid: Grid) -> bool:
    return grid != "no-neutral"


def phases(grid: Grid) -> tuple[int, ...]:
    return (1, 2) if grid == "split-phase" else (1, 2, 3)


def usual_phases(grid: Grid) -> tuple[int, ...]:
    """Those of a one-phase charger."""
    return (1,) if grid == "three-phase" else (1, 2)


def is_one_phase_pair(grid: Grid, lines: Sequence[int]) -> bool:
    """Whether these are two lines that a car sees as one phase, and so always uses both."""
    return len(lines) == 2 and grid != "three-phase"


def misfit(grid: Grid, lines: Sequence[int]) -> str:
    """The cure for a connection that this grid does not have, or else nothing."""
    if grid == "split-phase" and 3 in lines:
        return "a split-phase site has only phases 1 and 2: give --phases 1,2 for 240 V"
    if len(lines) == 1 and not has_neutral(grid):
        return "with no neutral, one phase lies between two lines: give both, as in --phases 1,2"
    return ""
