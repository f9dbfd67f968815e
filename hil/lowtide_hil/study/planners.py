"""Many boards' `auto.Planner` at once. Tests hold the two equal, to the watt and the byte."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_common import auto
from lowtide_common.auto import STEP_S, STEPS, URGENT_BAND_W, URGENT_W, WHOLE
from lowtide_common.rule import MAX_W

_BATCH = 512  # Cars at a time, so that their steps stay in the processor's cache.
_NEVER = 1 << 24  # The low of a step after a car's departure: above any level that it can reach.
_AHEAD = np.arange(STEPS)


@dataclass(frozen=True)
class Cars:
    """The arguments of `Planner.threshold_w`, with an entry for each car that bids."""

    seats: Ints
    need_wh: Ints
    power_w: Ints
    left_s: Ints
    charging: Mask
    priority: Ints
    stated: Mask
    risks: Sequence[Sequence[int]] | None = None
    chances: NDArray[np.int16] | None = None  # A row of zeros where the need is known.

    def some(self, rows: slice) -> "Cars":
        columns: list[Any] = [None if each is None else each[rows] for each in vars(self).values()]
        return Cars(*columns)


class Planners:
    """A planner for each seat. A car must bid in every slot, from its first bid to its last."""

    def __init__(self, seats: int, slot_s: int, private: bool) -> None:
        self._slot_s, self._private = slot_s, private
        self._shares = np.zeros((seats, STEPS), np.int16)
        self._counts = np.zeros(seats, np.int64)
        self._starts = np.zeros(seats, np.int64)
        self._charging = np.zeros(seats, bool)
        self._step = 0

    def forget(self, seats: Ints) -> None:
        """Begin a new session on these seats."""
        self._shares[seats] = self._counts[seats] = self._starts[seats] = 0
        self._charging[seats] = False

    def bid(self, terms: bytes, time_s: int, cars: Cars) -> tuple[Ints, Ints, Floats]:
        """Each car's threshold, the most power that it bids, and its plan's shares in 255ths."""
        passed, self._step = time_s // STEP_S - self._step, time_s // STEP_S
        steps = int(_count(time_s, cars.left_s).max(initial=2))
        threshold_w, eased_w = np.empty((2, len(cars.seats)), np.int64)
        shares = np.empty((len(cars.seats), steps))
        for first in range(0, len(cars.seats), _BATCH):
            rows = slice(first, first + _BATCH)
            batch = self._bid(terms, time_s, passed, steps, cars.some(rows))
            threshold_w[rows], eased_w[rows], shares[rows] = batch
        return threshold_w, eased_w, shares

    def _bid(
        self, terms: bytes, time_s: int, passed: int, steps: int, cars: Cars
    ) -> tuple[Ints, Ints, NDArray[np.int32]]:
        floor_w, unit_w, fleet, blur, stake = struct.unpack_from(auto.TERMS, terms)
        seats, power_w, left_s, stated = cars.seats, cars.power_w, cars.left_s, cars.stated
        count = _count(time_s, left_s)
        levels = np.frombuffer(terms, ">u2", steps, auto.TERMS_BYTES).astype(np.int32)
        blur = min(blur * (auto.PRIVATE_BLUR if self._private else 1), auto.MAX_BLUR)
        own = np.minimum(power_w // unit_w, auto.MAX_LEVEL)
        width = own + (2 * blur + 1)

        sent = np.zeros((len(seats), steps), np.int32)
        if 0 <= passed < STEPS:
            sent[:, : STEPS - passed] = self._shares[seats, passed : passed + steps]
        lows = levels - blur - _column(own) * sent // WHOLE
        guessing = np.zeros(len(seats), bool) if cars.chances is None else cars.chances[:, 0] > 0
        prices = stake * np.where(guessing, auto.GUESS_RISK_STAKES, auto.RISK_STAKES)
        for row, risks, price in zip(lows, cars.risks or (), prices, strict=False):
            row[: len(risks)] += price * np.array(risks[:steps], np.int64) >> 10
        gone = _AHEAD[:steps] >= count[:, None]
        lows[gone] = _NEVER

        need_s = -(cars.need_wh * -3600 // np.maximum(power_w, 1))
        duty = np.where(need_s < left_s, (need_s << 12) // np.maximum(left_s, 1), 4096)
        wanted = (duty * count >> 4) * width >> 8
        shares, hedged = sent, np.zeros(len(seats), np.int64)
        if cars.chances is not None:
            stakes = auto.SHORT_STAKES if cars.risks is None else auto.UNSTATED_SHORT_STAKES
            top = np.maximum.accumulate(levels)[count - 1] + stakes * stake
            hedged = _hedge(lows, width, top + auto.SHORT_WIDTHS * width, cars.chances)
        if not self._private:
            level = np.where(guessing, hedged, _fill(lows, count, width, wanted))
            depth, full = _column(level) - lows, _column(width)
            aim = np.maximum(0, np.minimum(depth, full)) * WHOLE // full
            if cars.chances is not None:
                chance = np.take_along_axis(cars.chances, (aim.cumsum(1) - aim) // WHOLE, 1)
                aim = np.where(guessing[:, None], aim * chance >> 10, aim)
            pace = np.minimum(auto.PACE_GAIN * width // (fleet + 1) + 1, auto.MAX_PACE)
            pace[(self._counts[seats] <= passed) | (passed < 0)] = auto.FULL_PACE
            shares = sent + ((aim - sent) * _column(pace) + 512 >> 10)
            shares[gone] = 0
            self._shares[seats, :steps], self._shares[seats, steps:] = shares, 0
            self._counts[seats] = count

        # A car with one step left weighs that step. The others weigh the steps after this one.
        alone = count == 1
        lows[alone, 1] = lows[alone, 0]
        wanted -= np.minimum(wanted, width) * auto.THIS_STEP_FIFTHS // 5 * ~alone
        level = np.where(guessing, hedged, _fill(lows[:, 1:], count - 1 + alone, width, wanted))
        self._starts[seats] += cars.charging & ~self._charging[seats]
        self._charging[seats] = cars.charging
        restarts = np.minimum(self._starts[seats] - 1, auto.MAX_RESTARTS)
        bonus = blur + own // auto.HOLD_DIVISOR + own * restarts // auto.RESTART_DIVISOR
        level += cars.priority * width // 2 - own // auto.WAIT_DIVISOR + cars.charging * bonus
        level += stake // auto.UNSTATED_DIVISOR * ~(stated | guessing)
        threshold_w = (floor_w + level * unit_w).clip(-MAX_W, URGENT_W - URGENT_BAND_W)

        slack_s = left_s - need_s
        urgent = slack_s < self._slot_s
        easing = urgent & (slack_s > 0) & (levels[0] > levels[count - 1]) & stated
        given_up_w = np.minimum(power_w * slack_s // self._slot_s, power_w // auto.EASE_DIVISOR)
        return (
            np.where(urgent, cars.priority + (URGENT_W + URGENT_BAND_W * stated), threshold_w),
            np.where(easing, power_w - given_up_w, MAX_W),
            shares + 8 >> 4,
        )


def _count(time_s: int, left_s: Ints) -> Ints:
    """The steps that each car has left."""
    return np.maximum(1, np.minimum((time_s % STEP_S + STEP_S // 2 + left_s) // STEP_S, STEPS))


def _column(values: Ints) -> NDArray[np.int32]:
    """A value for each row of steps. Those rows fit 32 bits, which halves their cost."""
    return values.astype(np.int32)[:, None]


def _hedge(lows: NDArray[np.int32], width: Ints, top: Ints, chances: NDArray[np.int16]) -> Ints:
    """The board's recursion, for all steps at once. Here the steps run from the last one back."""
    gains = np.maximum(_column(top - width // 2) - lows[:, :0:-1], 0)
    best = np.zeros((len(lows), gains.shape[1] + 1), np.int32)
    after_one = best[:, -1].copy()
    for part in reversed(range(min(np.count_nonzero(chances.any(0)), lows.shape[1]))):
        after_one = best[:, -1].copy()
        reach = gains.shape[1] - max(part - 1, 0)  # No car gets to this part any sooner.
        saved = (chances[:, part, None] * gains[:, :reach] >> 10) + best[:, :reach]
        np.maximum.accumulate(saved, 1, out=best[:, 1 : reach + 1])
    level: Ints = top - best[:, -1] + after_one
    return level


def _fill(lows: NDArray[np.int32], count: Ints, width: Ints, wanted: Ints) -> Ints:
    """The board's bisection, solved in one sweep over each row's sorted corners."""
    # The lowest bit tells a corner where a step starts to fill from one where it is full.
    corners = np.concatenate([2 * lows + 1, 2 * (lows + _column(width))], axis=1)
    corners.sort()
    filling = ((corners & 1) * 2 - 1).cumsum(1, np.int32)
    corners >>= 1
    held = np.zeros_like(corners)
    (filling[:, :-1] * (corners[:, 1:] - corners[:, :-1])).cumsum(1, out=held[:, 1:])
    rows = np.arange(len(lows))
    last = np.minimum((held <= wanted[:, None]).sum(1), 2 * count) - 1
    slope = filling[rows, last]
    level: Ints = corners[rows, last] + (wanted - held[rows, last]) // np.maximum(slope, 1) * (
        slope > 0
    )
    return level
