"""Load on the run's slots."""

import math

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Mask
from lowtide_hil.study.inputs.load import Load

SLOT_S = 900
DAY_S = 86400
MAX_GAP_S = 3 * 3600
MAX_DAYS = 3660
SPIKE = 5  # Times the load that 99% of readings stay under.


def whole_slots_s(load: Load) -> tuple[int, int]:
    """The start and the end of the slots that the load covers in full."""
    start_s = math.ceil(load.start_s[0] / SLOT_S) * SLOT_S
    end_s = math.floor(load.end_s[-1] / SLOT_S) * SLOT_S
    if end_s <= start_s:
        raise load.source.error("the readings cover no whole 15-minute slot: export more")
    if start_s > load.start_s[0] or end_s < load.end_s[-1]:
        load.source.note("readings outside the first and last whole quarter hour are left out")
    return start_s, end_s


def resample_w(load: Load, start_s: int, end_s: int) -> Floats:
    """Mean power in each slot. Energy is conserved, and short gaps are bridged by a line."""
    _check_gaps(load, start_s, end_s)
    if end_s - start_s > MAX_DAYS * DAY_S:
        raise load.source.error(f"the run is over the limit of {MAX_DAYS} days: give --days")
    _describe(load, (load.end_s > start_s) & (load.start_s < end_s))
    grid_s = np.arange(start_s, end_s + 1, SLOT_S)
    edges_s = np.unique(np.concatenate([grid_s, load.start_s, load.end_s]).clip(start_s, end_s))
    middle_s = (edges_s[:-1] + edges_s[1:]) / 2
    reading = np.searchsorted(load.start_s, middle_s) - 1
    bridge_w = np.interp(middle_s, (load.start_s + load.end_s) / 2, load.power_w)
    power_w = np.where(middle_s < load.end_s[reading], load.power_w[reading], bridge_w)
    slot = (middle_s - start_s).astype(np.int64) // SLOT_S
    return np.bincount(slot, power_w * (np.diff(edges_s) / SLOT_S)).astype(np.float64)


def _check_gaps(load: Load, start_s: int, end_s: int) -> None:
    gap_s = load.start_s[1:] - load.end_s[:-1]
    in_run = (load.start_s[1:] > start_s) & (load.end_s[:-1] < end_s)
    gaps = np.flatnonzero(in_run & (gap_s > 0.001))
    for n in gaps[gap_s[gaps] > MAX_GAP_S][:1].tolist():
        raise load.source.error(
            f"a gap of {gap_s[n] / 3600:g} h ends here, over the limit of {MAX_GAP_S // 3600} h: "
            "fill it, or choose a period without it with --start and --days",
            int(load.lines[n + 1]),
        )
    if len(gaps):
        load.source.note(
            f"gaps of {gap_s[gaps].sum() / 60:g} min in all, filled from the readings around them",
            *load.lines[gaps + 1].tolist(),
        )


def _describe(load: Load, used: Mask) -> None:
    if not used.any():
        return
    widths_s, counts = np.unique((load.end_s - load.start_s)[used].round(), return_counts=True)
    if (widths_s != SLOT_S).any():
        usual = f"{widths_s[counts.argmax()] / 60:.3g} min"
        intervals = usual if len(widths_s) == 1 else f"mixed length, mostly {usual},"
        load.source.note(f"intervals of {intervals} are resampled to 15 min, conserving energy")
    size_w, lines = np.abs(load.power_w[used]), load.lines[used]
    oddities = {"zero readings": size_w == 0, "spikes": size_w > SPIKE * np.quantile(size_w, 0.99)}
    for name, odd in oddities.items():
        if odd.any():
            load.source.note(f"{name}, kept as they are", *lines[odd].tolist())
