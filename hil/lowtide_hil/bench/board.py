"""A board that is light enough to run by the thousand: the real lease, and a bid made earlier."""

import struct
from typing import Any

from lowtide_aggregator.site import Board as Enrolment
from lowtide_common import messages, rule, topics
from lowtide_common.lease import FALLBACK_HOLD_S, Lease
from lowtide_hil.bench import packets
from lowtide_hil.bench.evening import Bid

ECHO = 0  # A call with this auction number asks for the last first answer again.
_PING_S = 20


class Board:
    """Each method returns the bytes to send. Its car follows at once, and is never full."""

    def __init__(self, enrolment: Enrolment, bid: Bid, now_s: int) -> None:
        self.bid = bid
        self.lease = Lease(now_s)
        self.draw_w = 0
        self.has_news = False
        self.spoke_s = now_s
        self._enrolment = enrolment
        self._topic = topics.UP + enrolment.name
        self._call: messages.Call | None = None
        self._first_answer = b""
        self._on_fallback = True
        self._energy_ws, self._drawn_s = 0, now_s

    def greet(self, now_s: int) -> bytes:
        name = self._enrolment.name
        self.lease.restart(now_s)
        return (
            packets.connect(name, self._enrolment.password)
            + packets.subscribe(topics.CALL)
            + packets.subscribe(topics.DOWN + name)
            + self.keep_up(now_s)
        )

    def hear(self, message: Any, now_s: int) -> bytes:
        kind, lease = type(message), self.lease
        if kind is messages.Ladder:
            inside = message.low_w <= self.bid.threshold_w < message.high_w
            return self._answer(message, message.round, b"") if inside else b""
        if kind is messages.Call:
            if message.auction == ECHO:
                return self._first_answer
            if message.epoch == lease.epoch and message != self._call:
                self._call, self._first_answer = message, self._answer(message, 1, self.bid.plan)
                return self._first_answer
        elif kind is messages.Grants:
            if message.epoch == lease.epoch and lease.renew(message, now_s):
                self.has_news |= bool(message.report)
                self.follow(now_s)
        elif kind is messages.Welcome and lease.welcome(message, now_s):
            self.has_news = True
            return packets.subscribe(topics.GRANTS + str(lease.seat // messages.PAGE_SEATS))
        return b""

    def follow(self, now_s: int) -> None:
        """Draw the grant, or the fallback once the lease has ended."""
        lease = self.lease
        draw_w, on_fallback = min(lease.grant_w, self.bid.power_w), now_s >= lease.ends_s
        if on_fallback:
            fallback_w = self._enrolment.charger.fallback_w
            free = now_s >= lease.ends_s + FALLBACK_HOLD_S
            draw_w = fallback_w if free else min(self.draw_w, fallback_w)
        self._energy_ws += self.draw_w * (now_s - self._drawn_s)
        self.has_news |= draw_w != self.draw_w or on_fallback != self._on_fallback
        self.draw_w, self._on_fallback, self._drawn_s = draw_w, on_fallback, now_s

    def keep_up(self, now_s: int) -> bytes:
        if hello := self.lease.hello(now_s, self.draw_w):
            return self._publish(hello)
        return packets.PING if now_s - self.spoke_s >= _PING_S else b""

    def report(self) -> bytes:
        lease, call = self.lease, self._call
        auction, rung = (call.auction, self._rung(call)) if call else (0, 0)
        self.has_news = False
        lease.sequence += 1
        return self._publish(
            messages.Status(
                lease.epoch, lease.sequence, lease.serial, lease.until_s,
                messages.CHARGING if self.draw_w else messages.WAITING,
                messages.ON_FALLBACK * self._on_fallback, self.draw_w, self._energy_ws // 3600,
                auction, rung, self.bid.power_w, 0,
            )
        )  # fmt: skip

    def _rung(self, ladder: messages.Call | messages.Ladder) -> int:
        return rule.rung(self.bid.threshold_w, ladder.low_w, ladder.step_w, ladder.top)

    def _answer(self, ladder: messages.Call | messages.Ladder, number: int, plan: bytes) -> bytes:
        body = struct.pack(messages.STEP, self._rung(ladder), self.bid.power_w) + plan
        return self._publish(messages.Answer(ladder.epoch, ladder.auction, number, 1, body))

    def _publish(self, message: tuple[object, ...]) -> bytes:
        return packets.publish(self._topic, messages.encode(message))
