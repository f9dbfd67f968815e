"""A coordinator that joins a parent as if it were one large board.

It passes the parent's ladders to its own boards and sends up their sum. Its own limit always
holds, and without a lease from the parent it runs alone, inside its fallback budget.
"""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.outlook import sum_plans
from lowtide_aggregator.control.supply import total_w
from lowtide_common import messages, topics
from lowtide_common.lease import Lease

BRIDGE = "parent/"  # The bridge shows the parent's topics under this prefix.
_AWARD_S = 10  # Three rounds of the parent's, and some.


@dataclass(frozen=True)
class Parent:
    name: str  # This site's name there.
    fallback_w: int  # The parent always counts at least this much for the site.


class Subsite(Coordinator):
    def __init__(self, parent: Parent, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.parent = parent
        self.lease = Lease(0)
        self.market.timing = replace(self.timing, round_s=self.timing.round_s / 2)
        self._call: messages.Call | None = None  # The parent's latest.
        self._relaying = False  # This slot's auction is the parent's.
        self._round = 0  # The parent's round that waits for this site's answer.
        self._settled = 0  # The parent's auction that the standing bid belongs to.
        self._obeyed = (0, 0, 0)
        self._told: tuple[int, ...] | None = None

    def attached(self, now_s: float) -> bool:
        """Whether the parent's lease outlasts its next renewal by enough to wind down in time."""
        return self.lease.ends_s - now_s > self.timing.renew_s

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        if not topic.startswith(BRIDGE):
            super().receive(topic, payload, retained, now_s)
        elif not retained and (message := messages.decode(payload)):
            self._hear_parent(message, now_s)

    def tick(self, now_s: float, time_s: float) -> None:
        super().tick(now_s, time_s)
        if hello := self.lease.hello(int(now_s), int(self.ledger.grant_w.sum())):
            self._send_up(hello)
        self._report(now_s)

    def _hear_parent(self, message: Any, now_s: float) -> None:
        lease, call = self.lease, self._call
        if isinstance(message, messages.Welcome):
            known = message.epoch == lease.epoch
            if lease.welcome(message, int(now_s)):
                self._told = None
                if not known:
                    self._call, self._settled, self._obeyed = None, 0, (0, 0, 0)
        elif message[0] != lease.epoch:
            lease.stale = True
        elif isinstance(message, messages.Grants):
            if lease.renew(message, int(now_s)) and message.report:
                self._told = None
                self.dispatcher.renewed_s = -math.inf  # Boards' leases follow the parent's.
        elif isinstance(message, messages.Call):
            if not call or message.auction > call.auction:
                self._relay(message, now_s)
        elif not (call and self._relaying and self.market.is_open):
            return
        elif isinstance(message, messages.Ladder) and message.auction == call.auction:
            if message.step_w and message.top and (ladder := self.market.follow(message, now_s)):
                self._round = message.round
                self._send(topics.CALL, ladder)
        elif isinstance(message, messages.Award) and message.auction == call.auction:
            self.market.settle(message.reference_w, message.won_w, now_s)
            self._round, self._settled = 0, call.auction
            self._award_sites()

    def _relay(self, call: messages.Call, now_s: float) -> None:
        ends_s = call.ends_s - self.lease.offset_s
        usable = call.slot_s == self.timing.slot_s and call.step_w and call.top and now_s < ends_s
        self._call = call
        if usable and not self.supply.fault(now_s):
            self._open(call.time_s, ends_s, now_s, call)
            self._relaying, self._round = True, 1

    def _clear(self, now_s: float, time_s: float) -> None:
        market = self.market
        if self._relaying:
            assert market.call
            if self._round and market.answered(now_s):
                self._answer()
            overdue_s = market.opened_s + _AWARD_S if market.is_open else market.call.ends_s + 2
            if now_s < overdue_s:
                return
            self._relaying, market.call = False, market.call._replace(time_s=-(2**31))
        # Alone, or left out of the parent's auction: the sum stands as a bid until the next one.
        self._settled = self._call.auction if self._call else 0
        super()._clear(now_s, time_s)

    def pressing(self, now_s: float) -> bool:
        return super().pressing(now_s) and (self._round > 0 or not self._relaying)

    def _answer(self) -> None:
        rounds = self.market.rounds
        assert rounds and self._call
        steps = rounds.histogram()
        body = b"".join(struct.pack(messages.STEP, *step) for step in steps)
        if self._round == 1 and rounds.plans:
            body += sum_plans(list(rounds.plans.values()))
        self._send_up(
            messages.Answer(self.lease.epoch, self._call.auction, self._round, len(steps), body)
        )
        self._round = 0

    def _share_w(self, now_s: float) -> int:
        return max(self.parent.fallback_w, self.lease.grant_w if self.attached(now_s) else 0)

    def _dispatch(self, now_s: float) -> list[messages.Grants]:
        share_w = self._share_w(now_s)
        borrowed = max(share_w, self.dispatcher.counted_w.sum()) > self.parent.fallback_w
        last_s = self.lease.ends_s if borrowed and now_s < self.lease.ends_s else math.inf
        return self.dispatcher.dispatch(now_s, share_w, last_s)

    def _report(self, now_s: float) -> None:
        lease, roster, market = self.lease, self.roster, self.market
        if self.dispatcher.counted_w.sum() <= max(self.parent.fallback_w, lease.grant_w):
            self._obeyed = (lease.serial, lease.until_s, lease.grant_w)
        in_touch = self.dispatcher.in_touch(now_s)
        draw_w = int(roster.draw_w[in_touch].sum())
        room_w = total_w(self.supply.limit_w(now_s) - self.supply.base.peak_w)
        bid_w = int(market.wanted_w.sum())
        bid_w = bid_w if room_w is None else max(min(bid_w, room_w), 0)
        state = messages.CHARGING if draw_w else messages.WAITING
        flags = messages.ON_FALLBACK * (now_s >= lease.ends_s)
        if (roster.flags[in_touch] & messages.UNMETERED).any():
            flags |= messages.UNMETERED
        news = (flags, self._obeyed[2], self._settled, bid_w, draw_w // 1000)
        if not lease.epoch or news == self._told:
            return
        rung = self._call.top if self._call else 0
        if self._relaying and market.rounds and bid_w:
            rung = int(
                np.min(market.rounds.auction.first.rungs(market.level_w[market.wanted_w > 0]))
            )
        self._told = news
        lease.sequence += 1
        self._send_up(
            messages.Status(
                lease.epoch, lease.sequence, *self._obeyed[:2], state, flags, draw_w,
                int(roster.energy_wh.sum()) % 2**32, self._settled, rung, bid_w, 0,
            )
        )  # fmt: skip

    def _send_up(self, message: tuple[object, ...]) -> None:
        self._send(BRIDGE + topics.UP + self.parent.name, message)
