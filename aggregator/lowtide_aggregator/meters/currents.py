"""Each phase's current, from what a meter gives and the kind of grid. Doubt counts high."""

from collections.abc import Sequence
from itertools import zip_longest

from lowtide_aggregator.control.ratings import Grid

PHASES = 3


def phase_currents(
    total_w: float,
    phase_w: Sequence[float],
    phase_a: Sequence[float | None],
    whole_amps: bool,
    volts: float,
    grid: Grid,
) -> list[float]:
    """Import is positive. The result has all three phases, or none if the meter gives none."""
    given = list(zip_longest(phase_w, phase_a))
    if not given:
        return []
    by_line = grid == "no-neutral" and len(given) > 1
    amps = [_signed_amps(watts, amps, whole_amps, volts, by_line) for watts, amps in given]
    if len(amps) == 1 and grid == "split-phase":
        # The one value may be for both legs or only for the first.
        amps.append(max(amps[0], total_w / volts - amps[0]))
    elif len(amps) == 1 and grid == "no-neutral":
        amps.append(amps[0])  # What one line carries, the other carries back.
    amps += [0.0] * (PHASES - len(amps))
    if by_line and amps.count(0) == 1:
        amps[amps.index(0)] = _unmeasured_line_a(total_w / volts, amps)
    return amps


def _signed_amps(
    watts: float | None, amps: float | None, whole_amps: bool, volts: float, by_line: bool
) -> float:
    if watts is None:
        # With no power to give the direction, import is the one that protects the fuse.
        return abs(amps or 0.0)
    derived_a = watts / volts
    if by_line and watts > 0:
        # A load between two lines shows half of its power on each, and all of its current.
        derived_a = 2 * derived_a if amps is None else min(2 * derived_a, abs(amps) + 1)
    if amps is None:
        return derived_a
    signed_a = -abs(amps) if derived_a < 0 else abs(amps)
    return max(signed_a, derived_a) if whole_amps else signed_a


def _unmeasured_line_a(total_a: float, amps: Sequence[float]) -> float:
    """Many three-wire meters measure two lines, and give nothing or 0 for the third.

    Every load's current runs in two lines, so the third has what the total leaves over. It cannot
    carry more than the other two together.
    """
    return max(0.0, min(2 * total_a - sum(amps), sum(map(abs, amps))))
