"""A board that is light enough to run by the thousand: the real seat, and a bid made earlier."""

from typing import Any

from lowtide_aggregator.site import EnrolledBoard
from lowtide_common import messages, topics
from lowtide_common.lease import FALLBACK_HOLD_S
from lowtide_common.seat import Seat, answer, rung_on
from lowtide_edge import mqtt
from lowtide_hil.bench.bids import Bid

ECHO = 0  # A call with this auction number asks for the last first answer again.
_PING_S = 20


class BenchBoard:
    """Each method returns the bytes to send. Its car follows at once, and is never full."""

    def __init__(self, enrolment: EnrolledBoard, bid: Bid, now_s: int) -> None:
        self.bid = bid
        self.seat = Seat(now_s)
        self.draw_w = 0
        self._enrolment = enrolment
        self._topic = topics.UP + enrolment.name
        self._first_answer = b""
        self._energy_ws, self._drawn_s, self._spoke_s = 0, now_s, now_s

    def greet(self, now_s: int) -> bytes:
        name = self._enrolment.name
        self.seat.rejoin(now_s)
        return (
            mqtt.connect(name, self._enrolment.password)
            + mqtt.subscribe(0, topics.CALL)
            + mqtt.subscribe(1, topics.DOWN + name)
            + self.keep_up(now_s)
        )

    def hear(self, message: Any, now_s: int) -> bytes:
        kind, bid = type(message), self.bid
        if kind is messages.Call and message.auction == ECHO:
            return self._first_answer
        if not self.seat.hear(message, now_s):
            return b""
        if kind is messages.Welcome:
            return mqtt.subscribe(2, topics.GRANTS + str(self.seat.number // messages.PAGE_SEATS))
        if kind is messages.Grants:
            self.follow(now_s)
            return b""
        said = self._publish(answer(message, bid.threshold_w, bid.power_w, bid.plan), now_s)
        if kind is messages.Call:
            self._first_answer = said
        return said

    def follow(self, now_s: int) -> None:
        """Draw the grant, or the fallback once the lease has ended."""
        lease = self.seat.lease
        draw_w = min(lease.grant_w, self.bid.power_w)
        if now_s >= lease.ends_s:
            fallback_w = self._enrolment.charger.fallback_w
            free = now_s >= lease.ends_s + FALLBACK_HOLD_S
            draw_w = fallback_w if free else min(self.draw_w, fallback_w)
        self._energy_ws += self.draw_w * (now_s - self._drawn_s)
        self.draw_w, self._drawn_s = draw_w, now_s

    def keep_up(self, now_s: int) -> bytes:
        said = self._publish(self.seat.hello(now_s, self.draw_w), now_s)
        if now_s - self._spoke_s >= _PING_S:
            self._spoke_s, said = now_s, mqtt.PING
        return said

    def report(self, now_s: int) -> bytes:
        seat, call, draw_w = self.seat, self.seat.call, self.draw_w
        seat.confirm(draw_w)
        state = messages.CHARGING if draw_w else messages.WAITING
        flags = messages.ON_FALLBACK * (now_s >= seat.lease.ends_s)
        bid = (call.auction, rung_on(call, self.bid.threshold_w)) if call else (0, 0)
        status = seat.status(
            (draw_w,), state, flags, draw_w, self._energy_ws // 3600, (*bid, self.bid.power_w)
        )
        fields = (messages.STATED, 0, 0, 0, self.bid.power_w, self.bid.work_min, self.bid.left_s)
        need = seat.need(fields, not seat.is_limited, now_s)
        return self._publish(status, now_s) + self._publish(need, now_s)

    def _publish(self, message: tuple[object, ...] | None, now_s: int) -> bytes:
        if not message:
            return b""
        self._spoke_s = now_s
        return mqtt.publish(self._topic, messages.encode(message))
