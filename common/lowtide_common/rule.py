"""The threshold rule of Algorithm 1, in watts of total load.

A car charges while total load stays below its threshold. Every policy is a way to pick one.
"""

import struct

MAX_W = (1 << 29) - 1  # Differences of two thresholds still fit a 31-bit integer.

# Call.terms under `paper`: Δt/2β in W per MWh, C, and what one step of priority adds to C.
PAPER_TERMS = ">Iii"


def millionths(value: int, ppm: int) -> int:
    """Exactly `value * ppm // 1000000`, in parts that stay within 31 bits."""
    rest = ppm // 1000 % 1000 * value + ppm % 1000 * value // 1000
    return ppm // 1000000 * value + rest // 1000


def queue_wh(need_wh: int, efficiency_pct: int) -> int:
    """The paper's energy queue: what the battery lacks, given the need at the plug."""
    return need_wh * efficiency_pct // 100


def paper_threshold_w(terms: bytes, need_wh: int, efficiency_pct: int, priority: int) -> int:
    """(U + C) η Δt / 2β."""
    if len(terms) < 12:
        raise ValueError("short terms")
    gain, offset_wh, priority_wh = struct.unpack_from(PAPER_TERMS, terms)
    weight_wh = queue_wh(need_wh, efficiency_pct) + offset_wh + priority * priority_wh
    return max(-MAX_W, min(millionths(weight_wh * efficiency_pct // 100, gain), MAX_W))


def bid_w(need_wh: int, power_w: int, slot_s: int) -> int:
    """Mean power over a slot, which is less than full power for a nearly full car."""
    return min(power_w, -(-need_wh * 3600 // slot_s))


def rung(threshold_w: int, low_w: int, step_w: int, top: int) -> int:
    """The highest rung that the threshold reaches. Rung 1 is at `low_w`; 0 is below the ladder."""
    return max(0, min(1 + (threshold_w - low_w) // step_w, top))
