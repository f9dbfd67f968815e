"""Policy `auto` on a board: a threshold and a plan from the outlook. See docs/auto.md."""

import struct

from lowtide_common.rule import MAX_W

STEP_S = 900
STEPS = 192
TERMS = ">iIHBB"  # floor_w, unit_w, blur, pace, bonus; then a level for each step.
TERMS_BYTES = 12
PLAN = ">I"  # power_w; then a share of it for each step.
PLAN_BYTES = 4
FULL = 255
URGENT_W = MAX_W - 4096


class Planner:
    """One session's thresholds and plans."""

    def __init__(self) -> None:
        self._step = 0
        self._shares: list = []
        self._plan = b""

    def threshold_w(
        self,
        call: tuple,
        need_wh: int,
        power_w: int,
        left_s: int,
        charging: bool,
        priority: int,
        private: bool,
        stated: bool,
    ) -> int:
        if len(call.terms) != TERMS_BYTES + STEPS:
            raise ValueError("malformed terms")
        floor_w, unit_w, blur, pace, bonus = struct.unpack_from(TERMS, call.terms)
        blur = max(1, blur * (2 if private else 1))
        count = max(1, min(left_s // STEP_S, STEPS))
        levels = call.terms[TERMS_BYTES : TERMS_BYTES + count]
        need_s = need_wh * 3600 // max(power_w, 1)
        wanted = need_s * FULL // STEP_S
        level = -8192
        for bit in range(13, -1, -1):
            trial = level + (1 << bit)
            if sum(_share(trial, each, blur) for each in levels) <= wanted:
                level = trial
        step = call.time_s // STEP_S
        old = self._shares[step - self._step :] if step >= self._step else []
        shares = [_share(level, each, blur) for each in levels]
        for index in range(min(len(old), count)):
            shares[index] = old[index] + ((shares[index] - old[index]) * pace + 128 >> 8)
        self._step, self._shares = step, shares
        self._plan = b"" if private else struct.pack(PLAN, power_w) + bytes(shares)
        if left_s - need_s < call.slot_s:
            return URGENT_W + priority
        level += blur * ((bonus if charging else 0) + 16 * priority) >> 6
        return max(-MAX_W, min(floor_w + (level * unit_w >> 4), URGENT_W - 9))

    def plan(self) -> bytes:
        return self._plan


def _share(level: int, outlook: int, blur: int) -> int:
    return max(0, min(128 + (level - 16 * outlook) * 64 // blur, FULL))
