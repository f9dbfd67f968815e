"""The model's limits: the gateway's own circuits, look-ahead and guard, once in each slot."""

from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.auction.award import urgency_w
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.circuits import SITE, Circuits
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.limit.allocation import targets_w
from lowtide_aggregator.control.limit.budget import Budget
from lowtide_aggregator.control.limit.lookahead import expected_room_w
from lowtide_aggregator.control.limit.precedence import Cars, Precedence
from lowtide_aggregator.control.tariff import Tariff
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import Scenario

# What a watt of base load adds to the total and to each phase, as amps times the nominal volts.
_BASE_SHARES = {
    "three-phase": (1, 1 / 3, 1 / 3, 1 / 3),
    "split-phase": (1, 1 / 2, 1 / 2, 0),
    "no-neutral": (1, *[3**-0.5] * 3),
}


class Told(NamedTuple):
    """What the gateway hears of the cars that bid."""

    cars: Ints  # Their session numbers.
    need_wh: Ints
    power_w: Ints
    left_s: Ints | None  # None if no departure is stated.
    running: Mask
    doubtful: Mask  # The need is a guess.


class Sharing:
    """The base load lies evenly on the phases, and outside every circuit."""

    def __init__(self, scenario: Scenario, options: Options, tariff: Tariff) -> None:
        self._budget = Budget(tariff.peaks) if tariff.peaks else None
        self._held_w = np.zeros(len(scenario.chargers), np.int64)
        self.layout = Layout(scenario.chargers, Circuits(options.limit))
        self.limit_w = self.layout.circuits.limit_w
        self._base_shares = np.zeros_like(self.limit_w)
        self._base_shares[SITE] = _BASE_SHARES[options.limit.grid]
        self._scenario, self._options = scenario, options
        self._precedence = Precedence(tariff.is_billed)
        self._precedence.add_seats(len(scenario.chargers), 0)

    def room_w(self, slot: int) -> Floats:
        room_w: Floats = self.limit_w - self._scenario.base_w[slot] * self._base_shares
        return room_w

    def grants_w(
        self, slot: int, auction: Auction, wanted_w: Ints, told: Told, base_change_w: Floats
    ) -> Ints:
        if np.isinf(self.limit_w).all() and not self._budget:
            return wanted_w
        layout, stays, slot_s = self.layout, self._scenario.stays, self._scenario.slot_s
        seats, level_w = stays.seat[told.cars], urgency_w(auction, len(wanted_w))
        bid_w, power_w, work_s = np.zeros((3, len(wanted_w)), np.int64)
        present, charging, never = np.zeros((3, len(wanted_w)), bool)
        left_s = np.full(len(wanted_w), np.inf)
        present[stays.seat[(stays.first <= slot) & (slot < stays.end)]] = True
        charging[seats], bid_w[auction.seats] = told.running, auction.power_w
        layout.set_priority(seats, stays.priority[told.cars])
        if not self._options.private:
            power_w[seats] = told.power_w
            work_s[seats] = -(told.need_wh * -60 // power_w[seats]).clip(-0xFFFF) * 60
            if told.left_s is not None:
                left_s[seats] = told.left_s
                fitting_s = np.minimum(work_s[seats], np.maximum(told.left_s // 60, 1) * 60)
                work_s[seats] = np.where(told.doubtful, fitting_s, work_s[seats])
        at_top = level_w >= auction.first.top_w
        found = Cars(
            present, charging, never, never, never, level_w, at_top, power_w, work_s, left_s
        )
        base_w = self._scenario.base_w[slot] * self._base_shares
        expected_w = expected_room_w(self.limit_w, base_w, base_change_w)
        total_w = float(base_w[SITE, 0])
        if self._budget:
            self._budget.follow(self._scenario.time(slot).timestamp(), None)
            keen = (level_w >= auction.keen_w) & (
                not self._options.departures_known or self._options.private
            )
            under_w = self._budget.review(found, bid_w > 0, keen, layout, total_w + base_change_w)
            expected_w[:, SITE, 0] = np.minimum(expected_w[:, SITE, 0], under_w)
        self._precedence.review(found, layout, expected_w, slot * slot_s)
        wanted_w = self._precedence.wanted_w(wanted_w, bid_w, layout)
        no_floor_w = np.zeros_like(wanted_w)
        grant_w = targets_w(wanted_w, self._precedence, layout, no_floor_w, self.room_w(slot))
        if self._budget:
            parts = self._precedence, layout, (total_w, total_w)
            grant_w = self._held_w = self._budget.capped_w(grant_w, self._held_w, *parts)
        return grant_w
