"""Who wants how much: each slot's auction, and the bids that change while the slot runs."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from lowtide_aggregator.control import calendar
from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.auction.award import award, load_w, urgency_w, wanted_w
from lowtide_aggregator.control.auction.carrying import Carry, carrier
from lowtide_aggregator.control.auction.clearing import Auction, Bracket, ranking
from lowtide_aggregator.control.auction.rounds import Rounds, Waits
from lowtide_aggregator.control.circuits import SITE, most_w
from lowtide_aggregator.control.policy import Policy
from lowtide_aggregator.control.policy.plans import trim_plan
from lowtide_aggregator.control.policy.pricing import Markup
from lowtide_aggregator.control.roster import Roster
from lowtide_aggregator.control.tariff import Rates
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
    room_w: Floats  # The table of what the chargers may take on each circuit.
    rates: Rates | None = None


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
        self._roster, self._policy, self.timing, self._zone = roster, policy, timing, zone
        self._epoch, self._bisect = epoch, False
        self.opened_s = self._closed_s = np.inf
        self.revision = self._reviewed = 0  # Rises whenever a bid comes, goes or moves.
        self.awarded = 0  # The number of auctions that have closed.
        self.follows_tariff = False  # A parent's terms know nothing of this site's.
        self._won_w = self._base_w = 0
        self._carry: Carry | None = None
        self._standing: dict[int, messages.Status] = {}

    @property
    def is_open(self) -> bool:
        return self.rounds is not None and self.rounds.auction.bracket is not None

    @property
    def top_w(self) -> int:
        """The highest threshold that the slot's first ladder tells apart."""
        return self.rounds.auction.first.top_w if self.rounds else MAX_W

    def base_change_w(self, base_w: float) -> Floats:
        """How far the base load is expected to move from `base_w`, in each step from this one."""
        # A rise since the slot began is taken to pass, until the next slot shows otherwise.
        return self._policy.base_change_w() + min(self._base_w - round(base_w), 0)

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
        local_s = slot.time_s + zone[0]
        terms = self._policy.open(slot.time_s, local_s, slot.base_w, slot.limit_w, slot.rates)
        layout = self._roster.layout
        rated_w = int(layout.max_w[expected].sum())
        base_w = slot.base_w + slot.signal_w
        code, first, markup = self._policy.code, None, self._policy.markup
        if parent:
            terms, code, markup = parent.terms, parent.policy, Markup()
            first = Bracket(parent.low_w, MAX_W + 1, parent.step_w, parent.top)
        budget_w, carry = most_w(slot.room_w[SITE]), carrier(layout, slot.room_w)
        boards = int(expected.sum())
        auction = Auction(base_w, budget_w, rated_w, boards, self._bisect, first, carry, markup)
        self._carry, self.follows_tariff = carry, markup != Markup()
        self.rounds = Rounds(auction, self._roster, np.flatnonzero(expected), self._waits(), now_s)
        self.opened_s, self._base_w = now_s, slot.base_w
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

    def review(self, usable: Mask, now_s: float) -> None:
        """Between auctions: drop the bids that have gone, and admit those in the valley."""
        self.revision += bool(self.bid_w[~usable].any())
        self.wanted_w[~usable] = self.bid_w[~usable] = 0
        if self.rounds is None or self.is_open or now_s <= self._closed_s:
            return
        auction, layout = self.rounds.auction, self._roster.layout
        self._take_standing_bids(auction, usable)
        if self._reviewed == self.revision:
            return
        self._reviewed = self.revision
        # A car that finishes early is not replaced: that would cost a start for a few minutes.
        taken_w = max(self._load_w(np.minimum(self.wanted_w, self.bid_w)), self._won_w)
        lacking_w = layout.round_up(self.bid_w) - self.wanted_w
        # Load cannot pass the limit, so a bid above that is always in the valley.
        top_w = min(self.top_w, auction.level_w_at(auction.budget_w) + 1)
        lowest_w = min(auction.level_w_at(taken_w), top_w)
        seats = np.flatnonzero((lacking_w > 0) & (self.level_w >= lowest_w) & ~layout.is_site)
        for seat in seats[ranking(self.level_w[seats])].tolist():
            power_w = int(lacking_w[seat] * layout.real[seat])
            if self.level_w[seat] >= min(auction.level_w_at(taken_w + power_w // 2), top_w):
                self.wanted_w[seat] += lacking_w[seat]
                taken_w += power_w

    def _load_w(self, power_w: Ints) -> int:
        seats = np.flatnonzero(power_w)
        return int((self._carry(seats, power_w[seats]) if self._carry else power_w).sum())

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
        layout, ladder = self._roster.layout, auction.first
        rows = [(seat, status.rung, status.bid_w) for seat, status in self._standing.items()]
        self._standing.clear()
        seats, rungs, bid_w = np.array(rows, np.int64).T
        rungs = np.minimum(rungs, ladder.top)
        bid_w = np.minimum(bid_w, layout.max_w[seats]) * usable[seats]
        moved = (rungs != ladder.rungs(self.level_w[seats])) | (self.bid_w[seats] == 0)
        self.level_w[seats[moved]] = ladder.level_w(rungs[moved])
        changed = seats[moved | (bid_w != self.bid_w[seats])]
        self.bid_w[seats] = bid_w
        self.revision += bool(len(changed))
        # A car that is charging goes on to the end of the slot, at the power that it now asks for.
        whole_w = layout.round_up(self.bid_w)
        self.wanted_w[changed] = np.where(self.wanted_w[changed] > 0, whole_w[changed], 0)
        sites = seats[layout.is_site[seats]]  # They have judged their cars' bids themselves.
        self.wanted_w[sites] = whole_w[sites]

    def _close(self, rounds: Rounds, now_s: float) -> None:
        auction, layout = rounds.auction, self._roster.layout
        won_w, self._turns = award(auction, layout, self._turns, self._policy.part_current)
        added_w = load_w(auction, won_w)
        planned_w, self._won_w = int(added_w[list(rounds.plans)].sum()), int(added_w.sum())
        max_w = layout.max_w.tolist()
        plans = [trim_plan(plan, max_w[seat]) for seat, plan in rounds.plans.items()]
        self._policy.close(plans, planned_w, self._won_w - planned_w)
        if self._carry:
            self._policy.cap_plans(self._load_w(layout.max_w))
        # A board whose call or answer was lost goes on as it was, rather than stop for a slot.
        absent = [seat for seat in rounds.absent if not layout.is_site[seat]]
        before = [each[absent] for each in (self.wanted_w, self.level_w, self.bid_w)]
        self.wanted_w, self.level_w = (
            wanted_w(auction, layout, won_w),
            urgency_w(auction, len(won_w)),
        )
        self.bid_w = np.zeros_like(won_w)
        np.add.at(self.bid_w, auction.seats, auction.power_w)
        self.wanted_w[absent], self.level_w[absent], self.bid_w[absent] = before
        self._closed_s = now_s
        self.revision += 1
        self.awarded += 1

    def _waits(self) -> Waits:
        round_s, slot_s = self.timing.round_s, self.timing.slot_s
        return Waits(min(round_s, slot_s / 4), min(4 * round_s, slot_s / 2))
