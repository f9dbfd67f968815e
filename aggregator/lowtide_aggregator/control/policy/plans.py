"""Boards' plans as the aggregator handles them: read, bounded and summed."""

import struct
from collections.abc import Sequence

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_common.auto import PLAN, PLAN_BYTES, STEPS
from lowtide_common.rule import MAX_W

_ROW = np.dtype([("power_w", ">u4"), ("shares", "u1", STEPS)])


def read_plans(plans: Sequence[bytes]) -> tuple[Ints, Floats]:
    """Each plan's power, and its shares in 255ths. A plan of an impossible length is left out."""
    size = _ROW.itemsize
    padded = b"".join(
        [each.ljust(size, b"\0") for each in plans if PLAN_BYTES <= len(each) <= size]
    )
    rows = np.frombuffer(padded, _ROW)
    return rows["power_w"].astype(np.int64), rows["shares"].astype(float)


def trim_plan(plan: bytes, max_w: int) -> bytes:
    """The plan, claiming no more power than its board is enrolled for."""
    if len(plan) < PLAN_BYTES or struct.unpack_from(PLAN, plan)[0] <= max_w:
        return plan
    return struct.pack(PLAN, max_w) + plan[PLAN_BYTES:]


def sum_plans(plans: Sequence[bytes]) -> bytes:
    """One plan for a whole site. Empty if no board sent one."""
    power_w, shares = read_plans(plans)
    total_w = int(power_w.sum())
    if not total_w:
        return b""
    summed = np.rint(power_w @ shares / total_w).astype(np.uint8).tobytes()
    return struct.pack(PLAN, min(total_w, MAX_W)) + summed.rstrip(b"\0")
