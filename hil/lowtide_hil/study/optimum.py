"""The flattest total load that perfect foresight and continuous rates allow, with a certificate.

Block coordinate descent: each batch of stays in turn pours its energy into the valleys that the
others leave. A dual bound says how far the result can be from the true optimum.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_hil.study.outcome import Outcome
from lowtide_hil.study.scenario import Scenario

TARGET_GAP = 1e-5
MAX_SWEEPS = 500
MAX_BATCHES = 16  # For each length of stay. More batches converge in fewer, slower sweeps.
IDLE_SHARE = 1e-3  # Below this share of its power, a car counts as off.
FLAT_W2 = 1.0  # Stands in for the variance of a load that is perfectly flat.


@dataclass(frozen=True, eq=False)
class Optimum(Outcome):
    # No schedule's variance lies further below this one's than this share of it.
    duality_gap: float = 0.0


def solve(
    scenario: Scenario,
    limit_w: int | None = None,
    traced: Collection[int] = (),
    *,
    forecast_w: Floats | None = None,
) -> Optimum:
    """Minimise the variance of total load, planning on `forecast_w` as base load if it is given.

    A session that outlasts the run owes the share of its need that the run has of its stay.

    The flattest schedule also has the lowest peak. So where it passes `limit_w`, no schedule
    serves everyone, and cutting it off at the limit loses the least energy that can be lost. The
    cars in such a slot are cut in proportion. The duality gap is that of the uncut schedule.
    """
    stays = scenario.stays
    slot_h = scenario.slot_s / 3600
    inside = np.minimum(stays.end, scenario.slots) - stays.first
    owing = np.flatnonzero((inside > 0) & (stays.need_wh > 0))
    duty = stays.need_wh[owing] / (slot_h * (stays.power_w * (stays.end - stays.first))[owing])
    first, length, duty, kind = _kinds(stays.first[owing], inside[owing], duty)
    power_w = np.bincount(kind, stays.power_w[owing], len(first)).astype(np.float64)
    batches = list(_batches(first, length, duty, power_w, scenario.slots))

    base_w = scenario.base_w.astype(np.float64)
    duality_gap = _descend(batches, base_w if forecast_w is None else forecast_w)
    ev_w = sum((batch.load_w(batch.share) for batch in batches), np.zeros(scenario.slots))
    allowed_w = ev_w if limit_w is None else np.clip(limit_w - base_w, 0, ev_w)
    kept = np.divide(allowed_w, ev_w, out=np.ones(scenario.slots), where=ev_w > 0)

    full_slots, starts = np.zeros(len(first)), np.zeros(len(first), np.int64)
    shares: dict[int, Floats] = {}
    for batch in batches:
        share = batch.share * kept[batch.slot]
        on = share > IDLE_SHARE
        full_slots[batch.kinds] = share.sum(axis=1)
        starts[batch.kinds] = on[:, 0] + (on[:, 1:] & ~on[:, :-1]).sum(axis=1)
        if traced:
            shares.update(zip(batch.kinds.tolist(), share, strict=True))

    delivered_wh, session_starts = np.zeros(len(inside)), np.zeros(len(inside), np.int64)
    delivered_wh[owing] = full_slots[kind] * stays.power_w[owing] * slot_h
    session_starts[owing] = starts[kind]
    traces = {}
    for session in traced:
        drawn = np.zeros(max(inside[session], 0))
        for its_kind in kind[owing == session]:
            drawn = shares[its_kind][: len(drawn)] * stays.power_w[session] * slot_h
        traces[session] = stays.need_wh[session] - (np.cumsum(drawn) - drawn)
    return Optimum(allowed_w, delivered_wh, session_starts, None, traces, duality_gap)


def _kinds(first: Ints, length: Ints, duty: Floats) -> tuple[Ints, Ints, Floats, Ints]:
    """Stays that differ only in power act as one large car. Also returns each stay's kind."""
    order = np.lexsort((duty, length, first))
    new = np.ones(len(order), bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (first, length, duty)], axis=0)
    kind = np.empty(len(order), np.int64)
    kind[order] = np.cumsum(new) - 1
    return first[order[new]], length[order[new]], duty[order[new]], kind


class _Batch:
    """Stays that move together: a row each, padded to the longest, in shares of their power."""

    def __init__(
        self, kinds: Ints, first: Ints, length: Ints, duty: Floats, power_w: Floats, slots: int
    ) -> None:
        self.kinds = kinds
        self.slots = slots
        steps = np.arange(length[kinds].max())
        self.present = steps < length[kinds, None]
        self.slot = np.minimum(first[kinds, None] + steps, slots - 1)
        self.power_w = power_w[kinds, None]
        self.full_slots = (duty * length)[kinds, None]
        self.share = duty[kinds, None] * self.present
        # Stays that overlap all see the same valley, so each takes only its part of the step.
        self.crowd_w = self.load_w(self.present.astype(float))[self.slot].max(1, keepdims=True)

    def load_w(self, share: Floats) -> Floats:
        weights = (share * self.power_w).ravel()
        return np.bincount(self.slot.ravel(), weights, self.slots).astype(np.float64, copy=False)

    def pour(self, total_w: Floats) -> None:
        """Move toward the valleys of `total_w`, and keep it up to date."""
        floor = total_w[self.slot] / self.crowd_w - self.share
        floor = np.where(self.present, floor, floor.max(axis=1, keepdims=True) + 1)
        share = np.clip(_water_level(floor, self.full_slots) - floor, 0, 1) * self.present
        total_w += self.load_w(share - self.share)
        self.share = share

    def cheapest_w(self, rank: Ints) -> Floats:
        """The load if every stay took its slots in order of rank."""
        order = np.argsort(np.where(self.present, rank[self.slot], self.slots), axis=1)
        share = np.empty_like(self.share)
        filled = np.clip(self.full_slots - np.arange(order.shape[1]), 0, 1)
        np.put_along_axis(share, order, filled, axis=1)
        return self.load_w(share)


def _batches(
    first: Ints, length: Ints, duty: Floats, power_w: Floats, slots: int
) -> Iterator[_Batch]:
    """Group stays of like length, to pad little, and deal them out in turn, to overlap little."""
    octave = np.log2(length).astype(np.int64)
    for each in np.unique(octave):
        kinds = np.flatnonzero(octave == each)
        ended = np.searchsorted(np.sort((first + length)[kinds]), first[kinds], side="right")
        count = min(int((np.arange(1, len(kinds) + 1) - ended).max()), MAX_BATCHES)
        for turn in range(count):
            yield _Batch(kinds[turn::count], first, length, duty, power_w, slots)


def _water_level(floor: Floats, volume: Floats) -> Floats:
    """For each row, the level at which cells of height 1 that stand on `floor` hold `volume`."""
    edges = np.concatenate((floor, floor + 1), axis=1)
    order = np.argsort(edges, axis=1)
    rows = np.arange(len(floor))[:, None]
    edges = edges[rows, order]
    filling = np.cumsum(np.where(order[:, :-1] < floor.shape[1], 1, -1), axis=1)
    held = np.cumsum(filling * np.diff(edges, axis=1), axis=1)
    step = (held[:, :-1] < volume).sum(axis=1, keepdims=True)
    excess = (held[rows, step] - volume) / np.maximum(filling[rows, step], 1)
    level: Floats = edges[rows, step + 1] - excess
    return level


def _descend(batches: list[_Batch], base_w: Floats) -> float:
    """Sweep until the duality gap is small, and return it."""
    total_w = sum((batch.load_w(batch.share) for batch in batches), base_w.copy())
    # The energy is fixed, so the mean is too (Theorem 1). Without it, squares are the variance.
    mean_w = total_w.mean()
    total_w -= mean_w
    spread_variance = float(np.mean(total_w**2))
    sweeps = 0
    while True:
        # A bound costs as much as a sweep, so a long descent asks for fewer.
        for _ in range(1 + sweeps // 4):
            for batch in batches:
                batch.pour(total_w)
            sweeps += 1
        variance = float(np.mean(total_w**2))
        bound = _lower_bound(batches, base_w - mean_w, np.argsort(total_w))
        # A few cars on a large feeder move little of its variance, and still need their optimum.
        scale = min(variance, 10 * (spread_variance - bound) + 1e-6 * variance)
        if variance - bound <= TARGET_GAP * max(scale, FLAT_W2) or sweeps >= MAX_SWEEPS:
            return max(variance - bound, 0) / max(variance, FLAT_W2)


def _lower_bound(batches: list[_Batch], base_w: Floats, order: Ints) -> float:
    """A mean square that no schedule gets below.

    For any prices p, load² ≥ 2 p load - p². If p rises along `order`, the right side is least
    when every stay takes its slots in that order. The best such p is the rising fit to that load.
    """
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    load_w = sum((batch.cheapest_w(rank) for batch in batches), base_w)[order]
    price = _rising_fit(load_w)
    return float(np.mean(price * (2 * load_w - price)))


def _rising_fit(values: Floats) -> Floats:
    """Isotonic regression, by pooling adjacent violators."""
    sums: list[float] = []
    counts: list[int] = []
    for total in values.tolist():
        count = 1
        while sums and sums[-1] * count > total * counts[-1]:
            total += sums.pop()
            count += counts.pop()
        sums.append(total)
        counts.append(count)
    return np.repeat(np.divide(sums, counts), counts)
