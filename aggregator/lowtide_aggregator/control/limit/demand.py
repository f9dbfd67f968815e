"""What each seat wants: what it won, and more where waiting would cost a departure."""

import math

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.auction.market import Market
from lowtide_aggregator.control.circuits import SITE
from lowtide_aggregator.control.limit.budget import Budget
from lowtide_aggregator.control.limit.lookahead import AHEAD_S, expected_room_w
from lowtide_aggregator.control.limit.precedence import Cars, Precedence
from lowtide_aggregator.control.metering.monitor import Monitor
from lowtide_aggregator.control.metering.supply import Supply
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

_REVIEW_S = 60
_SEATS_A_SECOND = 1000  # News on a large site is not allowed to take all the gateway's time.


class Demand:
    def __init__(self, roster: Roster, market: Market, supply: Supply, monitor: Monitor) -> None:
        self.precedence = Precedence(supply.tariff.is_billed)
        self.budget = Budget(supply.tariff.peaks) if supply.tariff.peaks else None
        self._short_since_s: Floats = np.zeros(0)
        self._roster, self._market, self._supply, self._monitor = roster, market, supply, monitor
        self._reviewed_s, self._basis = -math.inf, (0, 0, 0)

    def add_seats(self, now_s: float) -> None:
        self.precedence.add_seats(len(self._roster), now_s)
        grow(self, len(self._roster), _short_since_s=np.inf)
        self._reviewed_s = -math.inf

    def at_risk(self) -> Mask:
        """The cars that two reviews in a row have found short, so that a kettle alarms nobody."""
        return self._short_since_s <= self._reviewed_s - _REVIEW_S

    def wanted_w(self, usable: Mask, floor_w: Ints, is_limited: bool, now_s: float) -> Ints:
        roster, market, layout = self._roster, self._market, self._roster.layout
        market.review(usable, now_s)
        waited_s = now_s - self._reviewed_s
        basis = (market.awarded, market.revision, roster.needs.revision)
        has_news = basis != self._basis and waited_s > len(roster) // _SEATS_A_SECOND
        if has_news or waited_s >= _REVIEW_S or basis[0] != self._basis[0]:
            self._reviewed_s, self._basis = now_s, basis
            self._review(usable, floor_w, is_limited, now_s)
        wanted_w = market.wanted_w
        if self.precedence.pressed.any():
            wanted_w = self.precedence.wanted_w(wanted_w, market.bid_w, layout)
        # The car's minimum may have become known since it won.
        return np.maximum(wanted_w, layout.min_w * ((wanted_w > 0) | self.standby()))

    def standby(self) -> Mask:
        """The full cars that are offered the least current, in case they want to preheat."""
        roster = self._roster
        standby: Mask = roster.needs.has(messages.STANDBY) & (roster.state == messages.FULL)
        return standby & ~roster.paused

    def _review(self, usable: Mask, floor_w: Ints, is_limited: bool, now_s: float) -> None:
        roster, market, needs = self._roster, self._market, self._roster.needs
        survey = self._monitor.survey
        is_stated = needs.has(messages.STATED) & usable & is_limited
        cars = Cars(
            present=roster.state != messages.NO_CAR,
            running=roster.draw_w > 0,
            at_once=needs.has(messages.AT_ONCE) | (roster.flags & messages.CHARGE_NOW > 0),
            last=needs.has(messages.MAYBE_EMPTY | messages.STANDBY),
            unknown=survey.varies & ~survey.proven & self._monitor.in_view(now_s),
            level_w=market.level_w,
            at_top=market.level_w >= market.top_w,
            power_w=needs.power_w,
            work_s=needs.work_s,
            left_s=np.where(is_stated, needs.due_s - now_s, np.inf),
        )
        base_w = self._supply.typical_w(now_s)
        limit_w = self._supply.limits_w(now_s + AHEAD_S) - roster.layout.load_w(floor_w * ~usable)
        change_w = market.base_change_w(base_w[SITE, 0])
        room_w, total_w = expected_room_w(limit_w, base_w, change_w), base_w[SITE, 0] + change_w
        room_w = self._supply.capped_w(room_w, total_w, now_s + AHEAD_S)
        # Without the meter, cars have only their fallback, and a budget would rest on a guess.
        if (
            self.budget
            and market.rounds
            and market.follows_tariff
            and not self._supply.fault(now_s)
        ):
            is_firm = is_stated & ~needs.has(messages.STANDING)
            keen = (market.level_w >= market.rounds.auction.keen_w) & ~is_firm
            under_w = self.budget.review(cars, market.bid_w > 0, keen, roster.layout, total_w)
            room_w[:, SITE, 0] = np.minimum(room_w[:, SITE, 0], under_w)
        elif self.budget:
            self.budget.lift()
        self.precedence.review(cars, roster.layout, room_w, now_s)
        since_s = np.minimum(self._short_since_s, now_s)
        self._short_since_s = np.where(self.precedence.short, since_s, np.inf)
