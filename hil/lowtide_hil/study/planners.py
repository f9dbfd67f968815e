"""Many boards' `auto.Planner` at once. Tests hold the two equal, to the watt and the byte."""

import struct

import numpy as np

from lowtide_aggregator.control.arrays import Ints, Mask
from lowtide_common.auto import FULL, STEP_S, STEPS, TERMS, TERMS_BYTES, URGENT_W
from lowtide_common.rule import MAX_W


class Planners:
    def __init__(self, seats: int, slot_s: int, private: bool, stated: bool) -> None:
        self._slot_s, self._private = slot_s, private
        self._shares = np.full((seats, STEPS), -1, np.int64)
        self._step = 0

    def forget(self, seats: Ints) -> None:
        self._shares[seats] = -1

    def bid(
        self,
        terms: bytes,
        time_s: int,
        seats: Ints,
        need_wh: Ints,
        power_w: Ints,
        left_s: Ints,
        charging: Mask,
        priority: Ints,
    ) -> tuple[Ints, Ints]:
        floor_w, unit_w, blur, pace, bonus = struct.unpack_from(TERMS, terms)
        blur = max(1, blur * (2 if self._private else 1))
        count = np.clip(left_s // STEP_S, 1, STEPS)
        levels = np.frombuffer(terms, np.uint8, STEPS, TERMS_BYTES).astype(np.int64)
        inside = np.arange(STEPS) < count[:, None]
        need_s = need_wh * 3600 // np.maximum(power_w, 1)

        def shares_at(level: Ints) -> Ints:
            return np.clip(128 + (level[:, None] - 16 * levels) * 64 // blur, 0, FULL) * inside

        level = np.full(len(seats), -8192)
        for bit in range(13, -1, -1):
            level += (shares_at(level + (1 << bit)).sum(1) <= need_s * FULL // STEP_S) << bit
        passed, self._step = min(time_s // STEP_S - self._step, STEPS), time_s // STEP_S
        old = np.full((len(seats), STEPS), -1)
        if passed >= 0:
            old[:, : STEPS - passed] = self._shares[seats, passed:]
        shares = shares_at(level)
        shares = np.where(old >= 0, old + ((shares - old) * pace + 128 >> 8), shares) * inside
        self._shares[seats] = np.where(inside, shares, -1)
        level += blur * (bonus * charging + 16 * priority) >> 6
        threshold_w = np.clip(floor_w + (level * unit_w >> 4), -MAX_W, URGENT_W - 9)
        return np.where(left_s - need_s < self._slot_s, URGENT_W + priority, threshold_w), shares
