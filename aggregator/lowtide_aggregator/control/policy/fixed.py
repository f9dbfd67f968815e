"""The policies whose terms are the same in every slot."""

import struct

from lowtide_aggregator.control.policy.base import Policy
from lowtide_aggregator.errors import InputError
from lowtide_common import messages
from lowtide_common.rule import PAPER_TERMS

PRIORITY_KWH = 300  # The distance between the paper's two service classes.


class Uncontrolled(Policy):
    """Every car bids the maximum, so only the limit holds one back."""

    code = messages.UNCONTROLLED


class Paper(Policy):
    """Algorithm 1, with β and C in the paper's units: kW, kWh and hours."""

    code = messages.PAPER

    def __init__(self, beta: float, offset_kwh: float, slot_s: int) -> None:
        if not 1e-4 <= beta <= 1e4:
            raise InputError(f"beta is {beta:g}: give a value from 0.0001 to 10000")
        if not abs(offset_kwh) <= 1e6:
            raise InputError(f"the offset is {offset_kwh:g}: give a value within ±1,000,000 kWh")
        gain = min(round(slot_s / 3600 / (2 * beta) * 1e6), 2**32 - 1)
        self.terms = struct.pack(PAPER_TERMS, gain, round(offset_kwh * 1000), PRIORITY_KWH * 1000)
