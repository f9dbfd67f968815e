"""Who wants how much: each slot's auction, and the bids that change while the slot runs."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from lowtide_aggregator.control import calendar
from lowtide_aggregator.control.arrays import Ints, Mask
from lowtide_aggregator.control.auction.award import award, urgency_w
from lowtide_aggregator.control.auction.clearing import Auction, Bracket, ranking
from lowtide_aggregator.control.auction.rounds import Rounds, Waits
from lowtide_aggregator.control.policy import Policy
from lowtide_aggregator.control.policy.plans import trim_plan
from lowtide_aggregator.control.roster import Roster, grow
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages
from lowtide_common.rule import MAX_W


@dataclass(frozen=True)
class Slot:
    time_s: int  # Its start, on the protocol's time scale.
    ends_s: int  # Its end, on the gateway's clock.
    base_w: int
    signal_w: int
    limit_w: int | None
    budget_w: int | None


class Market:
    def __init__(
        self, roster: Roster, policy: Policy, timing: Timing, zone: tzinfo, epoch: int
    ) -> None:
        self.call: messages.Call | None = None
        self.rounds: Rounds | None = None
        self.wanted_w: Ints = np.zeros(0, np.int64)
        self.bid_w: Ints = np.zeros(0, np.int64)
        self.level_w: Ints = np.zeros(0, np.int64)
        self._turns: Ints = np.zeros(0, np.int64)
        self._new: Mask = np.zeros(0, bool)  # Bids that the auction did not see.
        self._roster, self._policy, self.timing, self._zone = roster, policy, timing, zone
        self._epoch, self._bisect = epoch, False
        self.opened_s = self._closed_s = np.inf
        self._won_w = 0
        self._standing: dict[int, messages.Status] = {}

    @property
    def is_open(self) -> bool:
        return self.rounds is not None and self.rounds.auction.bracket is not None

    def add_seats(self) -> None:
        grow(self, len(self._roster), level_w=-MAX_W)

    def use_bisection(self, bisect: bool) -> None:
        """From the next slot on, ask about one reference in each round, as the paper does."""
        self._bisect = bisect

    def covers(self, time_s: int) -> bool:
        """Whether the slot that starts at `time_s` has had its call."""
        return self.call is not None and self.call.time_s == time_s

    def carry_on(self, seat: int, held_w: int) -> None:
        """Take what an earlier gateway granted as won, until the next auction."""
        self.wanted_w[seat] = held_w

    def open(
        self, slot: Slot, expected: Mask, now_s: float, parent: messages.Call | None = None
    ) -> messages.Call:
        """Start a slot's auction, on a parent's ladder and terms if its call is given."""
        zone = calendar.zone_fields(self._zone, slot.time_s)
        terms = self._policy.open(slot.time_s, slot.time_s + zone[0], slot.base_w, slot.limit_w)
        rated_w = int(self._roster.ratings.max_w[expected].sum())
        base_w = slot.base_w + slot.signal_w
        code, first = self._policy.code, None
        if parent:
            terms, code = parent.terms, parent.policy
            first = Bracket(parent.low_w, MAX_W + 1, parent.step_w, parent.top)
        auction = Auction(base_w, slot.budget_w, rated_w, int(expected.sum()), self._bisect, first)
        self.rounds = Rounds(auction, self._roster, np.flatnonzero(expected), self._waits(), now_s)
        self.opened_s = now_s
        self._standing.clear()
        ladder = auction.first
        self.call = messages.Call(
            self._epoch, self.call.auction + 1 if self.call else 1,
            ladder.low_w, ladder.step_w, ladder.top,
            slot.ends_s, slot.time_s, self.timing.slot_s, *zone, code, terms,
        )  # fmt: skip
        return self.call

    def hear(self, seat: int, answer: messages.Answer) -> None:
        if self.rounds and self.call and answer.auction == self.call.auction:
            self.rounds.hear(seat, answer)

    def hear_status(self, seat: int, status: messages.Status) -> None:
        if self.call and status.auction == self.call.auction:
            self._standing[seat] = status

    def answered(self, now_s: float) -> bool:
        """Whether an open round has all its answers, or is overdue."""
        return self.is_open and self.rounds is not None and self.rounds.answered(now_s)

    def advance(self, now_s: float) -> messages.Ladder | None:
        """Close the open round. Returns the next ladder, or None when the auction is over."""
        rounds = self.rounds
        assert rounds
        rounds.record()
        rounds.auction.narrow()
        if rounds.auction.bracket is None:
            self._close(rounds, now_s)
            return None
        return self._ask(rounds, rounds.number + 1, now_s)

    def review(self, usable: Mask, spare_w: float, now_s: float) -> None:
        """Between auctions: drop the bids that have gone, and admit the ones that now fit."""
        self.wanted_w[~usable] = self.bid_w[~usable] = 0
        if self.rounds is None or self.is_open or now_s <= self._closed_s:
            return
        auction, ratings = self.rounds.auction, self._roster.ratings
        self._take_standing_bids(auction, usable)
        top_w = int(auction.first.level_w(np.array(auction.first.top)))
        # A car that finishes early is not replaced: that would cost a start for a few minutes.
        taken_w = max(int(np.minimum(self.wanted_w, self.bid_w).sum()), self._won_w)
        load_w = auction.base_w + taken_w
        lacking_w = ratings.round_up(self.bid_w) - self.wanted_w
        least_w = np.where(self.wanted_w > 0, ratings.step_w, ratings.min_w)
        # A new bid above the reference would have won, so the guard makes room for it.
        urgent = self._new & (self.level_w >= min(auction.reference_w + 1, top_w))
        self._new[:] = False
        in_valley = self.level_w >= np.minimum(load_w + lacking_w // 2, top_w)
        in_valley &= ~ratings.is_site
        seats = np.flatnonzero((lacking_w > 0) & in_valley & (urgent | (least_w <= spare_w)))
        for seat in seats[ranking(self.level_w[seats])].tolist():
            power_w = int(lacking_w[seat])
            fits = urgent[seat] or least_w[seat] <= spare_w
            if fits and self.level_w[seat] >= min(load_w + power_w // 2, top_w):
                self.wanted_w[seat] += power_w
                load_w += power_w
                spare_w -= power_w

    def _ask(self, rounds: Rounds, number: int, now_s: float) -> messages.Ladder:
        ladder = rounds.auction.bracket
        assert ladder and self.call
        rounds.ask(number, now_s)
        return messages.Ladder(
            self._epoch, self.call.auction, rounds.number,
            ladder.low_w, ladder.step_w, ladder.top, ladder.high_w,
        )  # fmt: skip

    def _take_standing_bids(self, auction: Auction, usable: Mask) -> None:
        if not self._standing:
            return
        ratings, ladder = self._roster.ratings, auction.first
        rows = [(seat, status.rung, status.bid_w) for seat, status in self._standing.items()]
        self._standing.clear()
        seats, rungs, bid_w = np.array(rows, np.int64).T
        rungs = np.minimum(rungs, ladder.top)
        bid_w = np.minimum(bid_w, ratings.max_w[seats]) * usable[seats]
        moved = (rungs != ladder.rungs(self.level_w[seats])) | (self.bid_w[seats] == 0)
        self.level_w[seats[moved]] = ladder.level_w(rungs[moved])
        self._new[seats[moved]] = True
        changed = seats[moved | (bid_w != self.bid_w[seats])]
        self.bid_w[seats] = bid_w
        # A car that is charging goes on to the end of the slot, at the power that it now asks for.
        whole_w = ratings.round_up(self.bid_w)
        self.wanted_w[changed] = np.where(self.wanted_w[changed] > 0, whole_w[changed], 0)
        sites = seats[ratings.is_site[seats]]  # They have judged their cars' bids themselves.
        self.wanted_w[sites] = whole_w[sites]

    def _close(self, rounds: Rounds, now_s: float) -> None:
        auction, ratings = rounds.auction, self._roster.ratings
        won_w, self._turns = award(auction, ratings, self._turns, self._policy.part_current)
        planned_w = int(won_w[list(rounds.plans)].sum())
        max_w = ratings.max_w.tolist()
        plans = [trim_plan(plan, max_w[seat]) for seat, plan in rounds.plans.items()]
        self._policy.close(plans, planned_w, int(won_w.sum()) - planned_w)
        self.wanted_w, self._won_w = ratings.round_up(won_w), int(won_w.sum())
        self.level_w = urgency_w(auction, len(won_w))
        self.bid_w = np.zeros_like(won_w)
        np.add.at(self.bid_w, auction.seats, auction.power_w)
        self._new[:] = False
        self._closed_s = now_s

    def _waits(self) -> Waits:
        round_s, slot_s = self.timing.round_s, self.timing.slot_s
        return Waits(min(round_s, slot_s / 4), min(4 * round_s, slot_s / 2))
