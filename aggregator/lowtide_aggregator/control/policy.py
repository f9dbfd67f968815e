"""The aggregator's half of a policy: the terms that it puts into each slot's call."""

import struct
from collections.abc import Sequence
from typing import Protocol

from lowtide_aggregator.errors import InputError
from lowtide_common import messages
from lowtide_common.rule import PAPER_TERMS

PRIORITY_KWH = 300  # The distance between the paper's two service classes.


class Policy(Protocol):
    code: int
    part_current: bool  # Whether the marginal car gets part of its bid.

    def open(self, time_s: int, local_s: int, base_w: int, limit_w: int | None) -> bytes:
        """The terms for the slot that starts at `time_s`, which is `local_s` on the wall clock."""

    def close(self, plans: Sequence[bytes], planned_w: int, unplanned_w: int) -> None:
        """Learn from the slot: the plans sent, and the power won with and without a plan."""


class Uncontrolled:
    """Every car bids the maximum, so only the limit holds one back."""

    code = messages.UNCONTROLLED
    part_current = False
    terms = b""

    def open(self, time_s: int, local_s: int, base_w: int, limit_w: int | None) -> bytes:
        return self.terms

    def close(self, plans: Sequence[bytes], planned_w: int, unplanned_w: int) -> None:
        """Fixed terms learn nothing."""


class Paper(Uncontrolled):
    """Algorithm 1, with β and C in the paper's units: kW, kWh and hours."""

    code = messages.PAPER

    def __init__(self, beta: float, offset_kwh: float, slot_s: int) -> None:
        if not 1e-4 <= beta <= 1e4:
            raise InputError(f"beta is {beta:g}: give a value from 0.0001 to 10000")
        if not abs(offset_kwh) <= 1e6:
            raise InputError(f"the offset is {offset_kwh:g}: give a value within ±1,000,000 kWh")
        gain = min(round(slot_s / 3600 / (2 * beta) * 1e6), 2**32 - 1)
        self.terms = struct.pack(PAPER_TERMS, gain, round(offset_kwh * 1000), PRIORITY_KWH * 1000)
