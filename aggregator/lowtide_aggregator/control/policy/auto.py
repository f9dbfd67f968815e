"""Policy `auto` on the aggregator: the outlook of total load. docs/auto.md describes it."""

import struct
import zlib
from collections.abc import Sequence

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.policy.base import Policy
from lowtide_aggregator.control.policy.forecast import DAY, BaseForecast, OtherCars
from lowtide_aggregator.control.policy.plans import read_plans
from lowtide_aggregator.control.policy.pricing import Markup, Pricing
from lowtide_aggregator.control.tariff import Rates
from lowtide_common import messages
from lowtide_common.auto import MAX_BLUR, MAX_LEVEL, STEP_S, STEPS, TERMS
from lowtide_common.rule import MAX_W

_VERSION = 1
_HEADER = struct.Struct(">BII")  # The version, slot_s, and a CRC-32 of the rest.
_CHARGER_W = 22_000  # Any board may plan this much.
_MIN_UNIT_W = 8
_CAR_W = 7000  # The least that a site's load is taken to be unsure by, where prices are at stake.
_SCALE_STEPS = 4 * DAY
# Each of these is a ratio to the site's own load, and benchmarks/scores.py judges them.
# The stake is what leaving short costs: more than any valley saves, and more on a busy site.
_STAKE_PER_SWING, _STAKE_PER_CARS = 1.3, 17
_STAKE_PER_SPAN = 3  # Of the prices' range, so that a cheap hour tempts no more than a valley.
# Cars spread their choice by a little of what the outlook is unsure of.
_BLUR_PER_ERROR, _BLUR_PER_CARS = 0.07, 0.04
# A car that charges also holds on by the blur, so it is not stopped for a trifle of the prices.
_BLUR_PER_SPAN = 0.003
# A step counts as crowded within so many errors of the limit, and then costs so much more.
_CROWDED_ERRORS, _CROWDED_GAIN = 2, 2
# Under prices, a step that is expected just full costs this share of their range on top.
_CROWDED_SHARE = 0.1
# Under a tariff, a bid is keen so many stakes above the dearest step, and urgent so many. Some
# chargers' power comes on top, for a site that has yet to learn its stake.
_KEEN_STAKES, _URGENT_STAKES = 0.2, 4


class Auto(Policy):
    """Broadcasts the sum of a base-load forecast, the boards' plans and the usual other cars.

    It learns once per quarter-hour step, from the means of the slots that began in it.
    """

    code = messages.AUTO
    part_current = True
    step_s: int = STEP_S

    def __init__(self, slot_s: int) -> None:
        self._slot_s = slot_s
        self._base = BaseForecast()
        self._others = OtherCars()
        self._plans_w = np.zeros(STEPS)  # The latest sum, from the current step on.
        self._counted_w = np.zeros(STEPS)  # The sum that the current outlook holds.
        self._outlook_w = np.zeros(STEPS)
        self._base_change_w, self._markup_w = np.zeros((2, STEPS))
        self._sums = np.zeros(4)  # In this step: slots, then base, planned and unplanned load.
        self._scales = np.zeros(3)  # Steps learned, the daily shape's error, the cars' mean load.
        self._now = np.zeros(3)  # The open slot's time_s, local_s and base_w.
        self._fleet = np.zeros(2)  # The planning cars' power, and the most that they have won.
        self._state = [
            *self._base.state,
            *self._others.state,
            *(self._plans_w, self._counted_w, self._outlook_w),
            *(self._sums, self._scales, self._now, self._fleet),
        ]

    def open(
        self,
        time_s: int,
        local_s: int,
        base_w: int,
        limit_w: int | None,
        rates: Rates | None = None,
    ) -> bytes:
        base_w = max(-MAX_W, min(base_w, MAX_W))
        self._advance(time_s)
        self._now[:] = time_s, local_s, base_w
        step = local_s // STEP_S
        self._counted_w[:] = self._plans_w
        cars_w = np.maximum(self._plans_w + self._others.expect_w(step), 0)
        expected_w = self._base.expect_w(step, base_w)
        self._base_change_w = expected_w - base_w
        self._outlook_w[:] = (expected_w + cars_w).clip(-MAX_W, MAX_W)
        return self._terms(expected_w, limit_w, rates)

    def close(self, plans: Sequence[bytes], planned_w: int, unplanned_w: int) -> None:
        self.close_arrays(*read_plans(plans), planned_w, unplanned_w)

    def close_arrays(self, power_w: Ints, shares: Floats, planned_w: int, unplanned_w: int) -> None:
        self._sums += 1, self._now[2], planned_w, unplanned_w
        record_w = max(planned_w, self._fleet[1])
        # A claim is believed up to what its peers claim, or what all of them together have drawn.
        # Whole numbers keep the sums exact, whatever the order of the plans.
        believed_w = max(_CHARGER_W, round(record_w))
        if power_w.max(initial=0) > believed_w:
            if len(power_w) > 1:
                believed_w = max(believed_w, 2 * int(np.sort(power_w)[(len(power_w) - 1) // 2]))
            planned = np.minimum(power_w[:, None] * shares, 255 * believed_w).sum(0)
        else:
            # Not a matrix product, for which BLAS would keep a second core spinning.
            planned = np.einsum("i,ij->j", power_w.astype(float), shares)
        self._plans_w[: len(planned)] = planned / 255
        self._plans_w[len(planned) :] = 0
        self._fleet[:] = np.minimum(power_w, 4 * believed_w).sum(), record_w

    def cap_plans(self, most_w: int) -> None:
        np.minimum(self._plans_w, most_w, out=self._plans_w)

    def base_change_w(self) -> Floats:
        return self._base_change_w

    def outlook_w(self) -> Floats:
        return self._outlook_w.copy()

    def levels_w(self) -> Floats:
        return self._outlook_w + self._markup_w

    def plans_w(self) -> Floats:
        return self._plans_w.copy()

    def dump(self) -> bytes:
        body = np.concatenate([each.ravel() for each in self._state]).astype("<f8").tobytes()
        return _HEADER.pack(_VERSION, self._slot_s, zlib.crc32(body)) + body

    def restore(self, data: bytes) -> bool:
        if len(data) < _HEADER.size:
            raise ValueError("the stored outlook is damaged")
        version, slot_s, crc = _HEADER.unpack_from(data)
        body = data[_HEADER.size :]
        if version != _VERSION:
            raise ValueError(
                f"the stored outlook has format {version}; this lowtide reads {_VERSION}"
            )
        ends = np.cumsum([each.size for each in self._state])
        if len(body) != 8 * ends[-1] or zlib.crc32(body) != crc:
            raise ValueError("the stored outlook is damaged")
        if slot_s != self._slot_s:
            raise ValueError(f"the stored outlook is for slots of {slot_s} s, not {self._slot_s} s")
        parts = np.split(np.frombuffer(body, "<f8"), ends[:-1])
        for array, values in zip(self._state, parts, strict=True):
            array[:] = values.reshape(array.shape)
        return True

    def _advance(self, time_s: int) -> None:
        """Learn the steps that the last slot covered, and move the plans up to `time_s`."""
        last_s, step = int(self._now[0]), int(self._now[1]) // STEP_S
        passed = time_s // STEP_S - last_s // STEP_S
        if passed == 0:
            return
        covered = -(-self._slot_s // STEP_S) if self._sums[0] else 0
        means_w = (self._sums[1:] / max(self._sums[0], 1)).tolist()
        for index in range(passed if 0 < passed < STEPS else STEPS):
            if index < covered:
                self._learn(step + index, *means_w)
            else:
                self._base.skip()
                self._others.skip(self._counted_w)
            for load_w in self._plans_w, self._counted_w:
                load_w[:-1] = load_w[1:]
                load_w[-1] = 0
        self._sums[:] = 0

    def _learn(self, step: int, base_w: float, planned_w: float, unplanned_w: float) -> None:
        miss_w = self._base.learn(step, base_w)
        # Days before the first car, such as imported ones, say nothing about this site's cars.
        if self._scales[2] or planned_w or unplanned_w:
            self._others.learn(step, self._counted_w, planned_w, unplanned_w)
        else:
            self._others.skip(self._counted_w)
        if not self._scales[2]:
            self._scales[0] = min(self._scales[0], DAY)
        self._scales[0] = steps = min(self._scales[0] + 1, _SCALE_STEPS)
        self._scales[1:] += ((abs(miss_w), planned_w + unplanned_w) - self._scales[1:]) / steps
        self._fleet[1] *= 1 - 1 / (28 * DAY)

    def _terms(self, base_w: Floats, limit_w: int | None, rates: Rates | None) -> bytes:
        _, error_w, cars_w = self._scales.tolist()
        prices, free_w = rates or (None, np.inf)
        load_w, unsure_w = self._outlook_w, _CROWDED_ERRORS * error_w + cars_w
        swing_w = float(np.ptp(load_w))
        pricing = Pricing(prices, base_w, swing_w + self._fleet[1] + _CAR_W)
        self._markup_w = pricing.expected_w(load_w, unsure_w + _CAR_W / 2)
        stake_w = _STAKE_PER_SWING * swing_w + _STAKE_PER_CARS * cars_w
        stake_w += _STAKE_PER_SPAN * pricing.span_w
        # A step that may turn out full costs more than its load, so cars take room early.
        most_w = np.minimum(free_w, np.inf if limit_w is None else limit_w)
        crowded_w = np.maximum(load_w + _CROWDED_ERRORS * error_w + cars_w - most_w, 0)
        share = np.minimum(_CROWDED_SHARE * crowded_w / (unsure_w + _CAR_W), 1)
        price_w: Floats = (
            load_w + self._markup_w + _CROWDED_GAIN * crowded_w + share * pricing.span_w
        )
        dearest_w = price_w.max() - load_w[0]
        keen_w = dearest_w + _KEEN_STAKES * stake_w + _CHARGER_W
        top_w = dearest_w + _URGENT_STAKES * (stake_w + _CHARGER_W)
        self.markup = pricing.markup(keen_w, top_w) if rates else Markup()
        price_w = price_w.clip(-MAX_W, MAX_W)
        floor_w = int(np.floor(price_w.min()))
        # The unit is large enough for the levels, and for the stake to fit its 16 bits.
        unit_w = int(max(price_w.max() - floor_w, stake_w / 32)) // MAX_LEVEL + _MIN_UNIT_W
        blur_w = _BLUR_PER_ERROR * error_w + _BLUR_PER_CARS * cars_w
        blur = min(int(blur_w + _BLUR_PER_SPAN * pricing.span_w) // unit_w, MAX_BLUR)
        fleet = min(int(self._fleet[0]) // unit_w, MAX_W)
        head = struct.pack(TERMS, floor_w, unit_w, fleet, blur, int(stake_w / 8) // unit_w)
        return head + np.rint((price_w - floor_w) / unit_w).astype(">u2").tobytes()
