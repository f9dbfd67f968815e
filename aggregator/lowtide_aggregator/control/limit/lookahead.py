"""Whether the cars' needs fit under the limits before they leave. docs/sharing.md has the rule."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.layout import Layout
from lowtide_common.auto import STEP_S, STEPS

AHEAD_S = np.arange(STEPS) * float(STEP_S)
_GRAIN_S = 300  # Departures are rounded down to this, or to a step where there are very many.
_MANY = 64
_HOUR_S = 3600
_GROUPS = 8  # Of cars that are judged together when not all can be filled.


def expected_room_w(limit_w: Floats, base_w: Floats, change_w: Floats) -> Floats:
    """A table for each step, given how far the site's base load is expected to move from now.

    Each phase is taken to keep its part of that load, and each circuit its present one.
    """
    room_w = limit_w - base_w + np.zeros((len(change_w), 1, 1))
    total_w = base_w[SITE, 0]
    parts = np.clip(base_w[SITE] / total_w, 0, 1) if total_w > 0 else np.array([1, *[1 / 3] * 3])
    room_w[1:, SITE] -= change_w[1:, None] * parts
    return room_w


class Lookahead:
    """Compares what the cars must have by each hour and each departure with the room until then.

    `seats` have a stated departure, and the other arrays hold a value for each of them. `room_w`
    has a table for each step from now. Energy is in nominal watt-seconds.
    """

    def __init__(
        self,
        layout: Layout,
        seats: Ints,
        power_w: Ints,
        work_s: Ints,
        left_s: Floats,
        room_w: Floats,
    ) -> None:
        self._layout, self._seats = layout, seats
        grain_s = _GRAIN_S if len(seats) <= _MANY else STEP_S
        self._left_s = np.clip(left_s // grain_s * grain_s, grain_s, len(room_w) * STEP_S)
        most_ws = layout.max_w[seats] * np.maximum(left_s, self._left_s)
        self._too_late = power_w * work_s > most_ws  # Whatever the limits.
        self._need_ws = np.minimum(power_w * work_s, most_ws)
        # A car that is due soon may well be faster than it has shown.
        self._power_w = np.maximum(power_w, self._need_ws / self._left_s)
        self._by_s = np.union1d(self._left_s, np.arange(_HOUR_S, self._left_s.max(), _HOUR_S))
        self._room_w = np.maximum(room_w[: int(-(-self._by_s[-1] // STEP_S))], 0)

    def pressure(self, coming_ws: Floats, within_s: float) -> Floats:
        """For each car, the largest share of some limit's room that it and others must have.

        `coming_ws` is for every seat what further cars will ask for, evenly `within_s`.
        """
        layout = self._layout
        demand_ws = layout.load_w(coming_ws)[..., None] * np.minimum(self._by_s / within_s, 1)
        more_w = np.minimum(coming_ws / _HOUR_S, layout.max_w)
        capacity_ws = self._capacity_ws(self._power_w, layout.load_w(more_w))
        if np.isinf(capacity_ws).all():
            return np.zeros(len(self._seats))
        return self._shares_taken(self._need_ws, self._power_w, demand_ws, capacity_ws)

    def short(self, suspects: Mask) -> Mask:
        """The cars that will not be full. Only `suspects` can be so for want of room.

        A car gives way to those of higher priority, and shares evenly with those of its own.
        """
        priority, need_ws = self._layout.priority[self._seats], self._need_ws
        short = self._too_late.copy()
        if not suspects.any():
            return short
        # A warning must be sure, so here each car is taken to be as fast as its charger.
        most_w = self._layout.max_w[self._seats].astype(float)
        capacity_ws = self._capacity_ws(most_w, 0)
        order = np.lexsort((need_ws, -priority))
        for group in np.array_split(order[suspects[order]], _GROUPS):
            if len(group):
                last = group[-1]
                shared_ws = np.minimum(need_ws, need_ws[last]) * (priority == priority[last])
                ahead_ws = np.where(priority > priority[last], need_ws, shared_ws)
                short[group] |= self._shares_taken(ahead_ws, most_w, 0, capacity_ws)[group] > 1
        return short

    def _capacity_ws(self, power_w: Floats, others_w: Floats | float) -> Floats:
        """What each limit lets the cars have by each time. Infinite until it could bind."""
        most_w = self._load_w(power_w[:, None])[..., 0] + others_w
        usable_w = np.minimum(self._room_w, most_w)
        step = (np.ceil(self._by_s / STEP_S) - 1).astype(np.int64)
        unused_s = ((step + 1) * STEP_S - self._by_s)[:, None, None]
        capacity_ws = usable_w.cumsum(axis=0)[step] * STEP_S - usable_w[step] * unused_s
        binds = np.logical_or.accumulate(self._room_w < most_w)[step]
        return np.where(binds, np.maximum(capacity_ws, 1), np.inf).transpose(1, 2, 0)

    def _shares_taken(
        self, need_ws: Floats, power_w: Floats, others_ws: Floats | float, capacity_ws: Floats
    ) -> Floats:
        layout, seats = self._layout, self._seats
        # What a car cannot take after a time, it must have had by then.
        later_ws = power_w[:, None] * np.maximum(self._left_s[:, None] - self._by_s, 0)
        must_ws = np.maximum(need_ws[:, None] - later_ws, 0)
        taken = layout.circuits.worst((self._load_w(must_ws) + others_ws) / capacity_ws)
        worst = np.zeros_like(must_ws)
        for column in np.flatnonzero(taken.any(axis=(0, 2))):
            on = layout.shares[seats, column] > 0
            worst[on] = np.maximum(worst[on], taken[layout.circuit[seats[on]], column])
        shares: Floats = (worst * (must_ws > 0)).max(axis=1)
        return shares

    def _load_w(self, power_w: Floats | Ints) -> Floats:
        """`Layout.load_w` for several columns of powers at once."""
        layout = self._layout
        circuit, shares = layout.circuit[self._seats], layout.shares[self._seats]
        own_w = np.zeros((len(layout.circuits), 4, power_w.shape[1]))
        for each in np.unique(circuit):
            own_w[each] = np.einsum("sc,st->ct", shares[circuit == each], power_w[circuit == each])
        return layout.circuits.gather(own_w)
