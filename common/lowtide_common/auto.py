"""Policy `auto` on a board: a threshold and a plan from the outlook. docs/auto.md has the rule.

The arithmetic is in levels, the outlook's own unit, which keeps it within 31 bits.
"""

import struct
from array import array

from lowtide_common import const
from lowtide_common.messages import Call
from lowtide_common.rule import MAX_W

STEP_S = const(900)
STEPS = const(192)
TERMS = ">iIIHH"  # floor_w, unit_w, fleet, blur, stake. A 16-bit level for each step follows.
TERMS_BYTES = const(16)
PLAN = ">I"  # power_w. For each step, a byte follows with the share of it in 255ths.
PLAN_BYTES = const(4)
MAX_LEVEL = const(8191)
MAX_BLUR = const(4095)
WHOLE = const(4080)  # A share as the board keeps it: finer than a byte, so small moves add up.

# The constants below are fitted, and benchmarks/scores.py judges them.
PRIVATE_BLUR = const(6)  # Without plans to spread them, cars must each spread wider.
# A plan moves only part of the way to the best one, or every car would chase the same valley. The
# pace is in 1024ths: this gain times the car's width as a share of the fleet, up to a maximum.
FULL_PACE = const(1024)
PACE_GAIN = const(1640)
MAX_PACE = const(560)
# The threshold is the level that the need would reach in later steps, less so many fifths of a step
# at full power: about the middle of what this step would take off them.
THIS_STEP_FIFTHS = const(2)
# The next three divide the car's own power. A car leans a little toward waiting. Once it charges
# it holds on, and more with each further start, because every stop costs another start.
WAIT_DIVISOR = const(24)
HOLD_DIVISOR = const(11)
RESTART_DIVISOR = const(4)
MAX_RESTARTS = const(3)
UNSTATED_DIVISOR = const(8)  # Of the stake: a car that may leave at any time is less patient.
RISK_STAKES = const(8)  # The price of a certain departure.
GUESS_RISK_STAKES = const(7)  # The same, for a car whose need is unknown.
# What such a car loses on energy that it never gets: more by a departure stated for this stay. A
# few widths come on top, for a site that has yet to learn its stake.
SHORT_STAKES = const(28)
UNSTATED_SHORT_STAKES = const(8)
SHORT_WIDTHS = const(4)
EASE_DIVISOR = const(4)  # To spend its last slack, a car gives up at most a quarter of its power.

# A car with no slack bids at the top of the scale, in one band if its departure is stated and in
# the band below if not. A band is wide enough for every priority, which ranks the car within it.
URGENT_BAND_W = const(256)
URGENT_W = MAX_W - 2 * URGENT_BAND_W


class Planner:
    """One session's thresholds and plans."""

    def __init__(self) -> None:
        self._time_s = 0
        self._shares = array("H")
        self._sent = self._shares  # The shares that the current outlook already counts.
        self._power_w = 0
        self._eased_w = MAX_W
        self._starts = 0
        self._charging = False

    def threshold_w(
        self,
        call: Call,
        need_wh: int,
        power_w: int,
        left_s: int,
        charging: bool,
        priority: int,
        private: bool,
        stated: bool,
        risks: "array | tuple" = (),
        chances: "array | tuple" = (),
    ) -> int:
        """The total load below which to charge. `risks` and `chances` come from `habits`.

        With `chances`, the need is unknown, and `need_wh` is only as much as is certain.
        """
        if len(call.terms) < TERMS_BYTES + 2 * STEPS:
            raise ValueError("short terms")
        floor_w, unit_w, fleet, blur, stake = struct.unpack_from(TERMS, call.terms)
        if not unit_w:
            raise ValueError("no unit")
        count = max(1, min((call.time_s % STEP_S + left_s + STEP_S // 2) // STEP_S, STEPS))
        blur = min(blur * (PRIVATE_BLUR if private else 1), MAX_BLUR)
        own = min(power_w // unit_w, MAX_LEVEL)
        width = 2 * blur + own + 1

        if call.time_s != self._time_s:
            passed = call.time_s // STEP_S - self._time_s // STEP_S
            self._time_s, self._sent = call.time_s, self._shares[passed if passed >= 0 else STEPS :]
        sent = self._sent
        pace = min(PACE_GAIN * width // (fleet + 1) + 1, MAX_PACE) if sent else FULL_PACE
        price = stake * (GUESS_RISK_STAKES if chances else RISK_STAKES)
        # For each step, the level at which the car would begin to use it, and its share so far.
        lows, shares, top = [0] * count, array("H", range(count)), 0
        for step in range(count):
            level = _level(call.terms, step)
            shares[step] = share = sent[step] if step < len(sent) else 0
            risk = risks[step] if step < len(risks) else 0
            lows[step] = level - blur - own * share // WHOLE + (price * risk >> 10)
            top = max(top, level)

        need_s = -(-need_wh * 3600 // max(power_w, 1))
        # The share of the time left that the car must charge for, in 4096ths.
        duty = (need_s << 12) // left_s if need_s < left_s else 4096
        wanted = (duty * count >> 4) * width >> 8
        if chances:
            stakes = UNSTATED_SHORT_STAKES if risks else SHORT_STAKES
            level = _hedge(lows, width, top + stakes * stake + SHORT_WIDTHS * width, chances)
        else:
            level = _fill(lows, width, wanted)
        used = 0
        for step in range(count):
            aim = max(0, min(level - lows[step], width)) * WHOLE // width
            if chances:  # By then the car may be full.
                done, used = used // WHOLE, used + aim
                aim = aim * chances[done] >> 10 if done < len(chances) else 0
            shares[step] += (aim - shares[step]) * pace + 512 >> 10
        self._power_w, self._shares = power_w, shares[:0] if private else shares

        self._starts += charging and not self._charging
        self._eased_w, self._charging = MAX_W, charging
        slack_s = left_s - need_s
        if slack_s < call.slot_s:
            if stated and slack_s > 0 and _level(call.terms, 0) > _level(call.terms, count - 1):
                # Spend the last slack now, rather than idle through a quieter last slot.
                self._eased_w = power_w - min(
                    power_w * slack_s // call.slot_s, power_w // EASE_DIVISOR
                )
            return URGENT_W + priority + URGENT_BAND_W * stated
        if count > 1 and not chances:
            # What waiting would cost. The auction, not the outlook, says what this slot costs.
            lows.pop(0)
            level = _fill(lows, width, wanted - min(wanted, width) * THIS_STEP_FIFTHS // 5)
        level += priority * width // 2 - own // WAIT_DIVISOR
        if charging:
            restarts = min(self._starts - 1, MAX_RESTARTS)
            level += blur + own // HOLD_DIVISOR + own * restarts // RESTART_DIVISOR
        if not (stated or chances):
            level += stake // UNSTATED_DIVISOR
        return max(-MAX_W, min(floor_w + level * unit_w, URGENT_W - URGENT_BAND_W))

    def bid_w(self, full_w: int) -> int:
        """The power to bid at that threshold, given the bid for a slot at full power."""
        return min(full_w, self._eased_w)

    def plan(self) -> bytes:
        """The power that the car expects to draw in each step. Empty on a private board."""
        if not self._shares:
            return b""
        shares = bytes(share + 8 >> 4 for share in self._shares)
        return struct.pack(PLAN, self._power_w) + shares.rstrip(b"\0")


def _level(terms: bytes, step: int) -> int:
    return terms[TERMS_BYTES + 2 * step] << 8 | terms[TERMS_BYTES + 2 * step + 1]


def _hedge(lows: list, width: int, top: int, chances: "array | tuple") -> int:
    """The level at which charging now is as good as waiting, when the need is unknown.

    A step of charging saves `top` less the step's level, if the car still takes it. The best
    steps for the k-th and later parts of the need follow from those for the next part.
    """
    worth = top - width // 2
    best = [0] * (len(lows) + 1)  # By step: the most that is to be saved from there on.
    after_one = 0
    for part in range(min(len(chances), len(lows)) - 1, -1, -1):
        chance, after_one = chances[part], best[1]
        saved = later = 0
        for step in range(len(lows) - 1, max(part, 1) - 1, -1):
            if worth > lows[step]:
                later += chance * (worth - lows[step]) >> 10
            if later > saved:
                saved = later
            later, best[step] = best[step], saved
    return top - best[1] + after_one


def _fill(lows: list, width: int, wanted: int) -> int:
    """The highest level at which the steps, each up to `width` deep, hold at most `wanted`."""
    level, above = min(lows), max(lows) + width + 1
    while above - level > 1:
        middle = level + above >> 1
        held = 0
        for low in lows:
            if low < middle:
                held += min(middle - low, width)
        if held > wanted:
            above = middle
        else:
            level = middle
    return level
