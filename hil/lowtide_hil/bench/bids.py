"""Bids as boards make them under `auto`, late on an evening with a car at every charger."""

import math
import random
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.policy import Auto
from lowtide_common import messages
from lowtide_common.auto import STEP_S, Planner

TIME_S = 400 * 86400 + 23 * 3600  # On the protocol's time scale.
_LEARNED_STEPS = 4 * 96
_PLANNED_STEPS = 12
_SAMPLE = 100


@dataclass(frozen=True)
class Bid:
    threshold_w: int
    power_w: int
    plan: bytes
    work_min: int = 0
    left_s: int = 0


@dataclass(frozen=True)
class Bids:
    base_w: int
    cars: list[Bid]

    def valley_w(self) -> int:
        """What the cars win with no limit."""
        threshold_w, power_w = np.array([(bid.threshold_w, bid.power_w) for bid in self.cars]).T
        auction = Auction(self.base_w, None, int(power_w.sum()), len(power_w))
        auction.resolve(np.arange(len(power_w)), threshold_w, power_w)
        return int(power_w[threshold_w > auction.reference_w].sum())


class _Car:
    def __init__(self, draw: random.Random) -> None:
        self._need_wh = draw.randrange(3000, 30000)
        self._power_w = draw.choice((3680, 7360, 7360))
        self._due_s = TIME_S + draw.randrange(6 * 3600, 11 * 3600)
        self._planner = Planner()

    def bid(self, call: messages.Call) -> Bid:
        planner, left_s = self._planner, self._due_s - call.time_s
        threshold_w = planner.threshold_w(
            call, self._need_wh, self._power_w, left_s, False, 0, False, True
        )
        work_min = self._need_wh * 60 // self._power_w
        return Bid(threshold_w, planner.bid_w(self._power_w), planner.plan(), work_min, left_s)


def evening_bids(boards: int) -> Bids:
    """An outlook learns some days of base load and a sample's plans. Then every car bids on it."""
    draw, policy = random.Random(0), Auto(STEP_S)
    sample = [_Car(draw) for _ in range(min(boards, _SAMPLE))]
    for step in range(-_LEARNED_STEPS, 1):
        time_s = TIME_S + step * STEP_S
        home_w = 2000 + 900 * math.cos((time_s / 3600 - 17) * math.pi / 12) + draw.gauss(0, 40)
        base_w = round(boards * home_w)
        terms = policy.open(time_s, time_s, base_w, None)
        call = messages.Call(0, 0, 0, 0, 0, 0, time_s, STEP_S, 0, 0, 0, policy.code, terms)
        plans = [car.bid(call).plan for car in sample] if step >= -_PLANNED_STEPS else []
        policy.close((plans * math.ceil(boards / len(sample)))[:boards], 0, 0)
    return Bids(base_w, [_Car(draw).bid(call) for _ in range(boards)])
