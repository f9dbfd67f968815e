"""Policy `auto` on the aggregator: the outlook of total load. See docs/auto.md."""

import struct
from collections.abc import Sequence

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_common import messages
from lowtide_common.auto import FULL, PLAN, PLAN_BYTES, STEP_S, STEPS, TERMS

_DAY = 86400 // STEP_S


def _unpack(plans: Sequence[bytes]) -> tuple[Ints, Ints]:
    size = PLAN_BYTES + STEPS
    whole = b"".join(plan.ljust(size, b"\0") for plan in plans if PLAN_BYTES < len(plan) <= size)
    rows = np.frombuffer(whole, np.dtype([("power_w", ">u4"), ("shares", "u1", STEPS)]))
    return rows["power_w"].astype(np.int64), rows["shares"].astype(np.int64)


def sum_plans(plans: Sequence[bytes]) -> bytes:
    """One plan for a whole site."""
    power_w, shares = _unpack(plans)
    total_w = max(int(power_w.sum()), 1)
    summed = (power_w @ shares + total_w // 2) // total_w
    return struct.pack(PLAN, min(total_w, 2**32 - 1)) + summed.astype(np.uint8).tobytes()


class Auto:
    code = messages.AUTO
    part_current = True
    step_s = STEP_S

    def __init__(self, slot_s: int) -> None:
        self._slot_s = slot_s
        self._profile_w = np.full((2, _DAY), np.nan)
        self._plans_w = np.zeros(STEPS)
        self._outlook_w = np.zeros(STEPS)
        self._error_w = self._fleet_w = 1000.0
        self._step = self._phase = self._base_w = 0

    def open(self, time_s: int, local_s: int, base_w: int, limit_w: int | None) -> bytes:
        passed, self._step = time_s // STEP_S - self._step, time_s // STEP_S
        self._phase, self._base_w = local_s // STEP_S % _DAY, base_w
        passed = passed if 0 <= passed < STEPS else STEPS
        self._plans_w = np.append(self._plans_w[passed:], np.zeros(passed))
        ahead = np.arange(STEPS)
        usual_w, cars_w = self._profile_w[:, (self._phase + ahead) % _DAY]
        usual_w = np.where(np.isnan(usual_w), base_w, usual_w)
        self._error_w += 0.01 * (abs(base_w - usual_w[0]) - self._error_w)
        self._outlook_w = (
            usual_w
            + (base_w - usual_w[0]) * 0.97**ahead
            + self._plans_w
            + np.nan_to_num(cars_w) * np.minimum(ahead / 48, 1)
        )
        floor_w = int(self._outlook_w.min())
        unit_w = int(self._outlook_w.max() - floor_w) // 255 + 16
        blur_w = 0.4 * self._error_w + 0.01 * self._fleet_w
        pace = int(256 * min(0.6, 4 * blur_w / self._fleet_w))
        blur = min(int(16 * blur_w / unit_w), 2048)
        levels = np.rint((self._outlook_w - floor_w) / unit_w).astype(np.uint8)
        return struct.pack(TERMS, floor_w, unit_w, blur, pace, 50) + levels.tobytes()

    def close(self, plans: Sequence[bytes], planned_w: int, unplanned_w: int) -> None:
        self.close_arrays(*_unpack(plans), planned_w, unplanned_w)

    def close_arrays(self, power_w: Ints, shares: Ints, planned_w: int, unplanned_w: int) -> None:
        self._plans_w = power_w @ shares / FULL
        self._fleet_w = max(float(power_w.sum()), 1000.0)
        seen_w = np.array([self._base_w + unplanned_w, planned_w], float)
        usual_w = self._profile_w[:, self._phase]
        usual_w[:] = np.where(np.isnan(usual_w), seen_w, usual_w + 0.2 * (seen_w - usual_w))

    def outlook_w(self) -> Floats:
        """Expected total load, from the current slot on."""
        return self._outlook_w.copy()

    def dump(self) -> bytes:
        return struct.pack(">BH", 0, self._slot_s) + self._profile_w.tobytes()

    def restore(self, data: bytes) -> None:
        if data[:3] != self.dump()[:3] or len(data) != len(self.dump()):
            raise ValueError("the stored outlook is damaged, or is for another slot length")
        self._profile_w = np.frombuffer(data[3:]).reshape(2, _DAY).copy()
