"""The aggregator as one state machine. The gateway and the rig feed it and empty its outbox.

`now_s` is the gateway's clock: seconds since it started, never set back. `time_s` is the
calendar, on the protocol's time scale.
"""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, tzinfo
from typing import Protocol

import numpy as np

from lowtide_aggregator.control.auction.market import Market, Slot
from lowtide_aggregator.control.limit.dispatch import QUIET_RENEWALS, Dispatcher
from lowtide_aggregator.control.limit.supply import Supply, total_w
from lowtide_aggregator.control.policy import Policy
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.roster import Roster
from lowtide_aggregator.control.timing import SETTLE_S, Timing
from lowtide_common import messages, topics
from lowtide_common.lease import LEASE_S
from lowtide_common.rule import MAX_W

WISH_S = 30  # A wish that takes longer than this to reach its board is void.
_BROADCAST_SEATS = 8  # One message to one board costs about as much as a broadcast to so many.
_SEQUENCE_GAP = 256  # Beyond any status from before a reboot that may still be on its way.


class Aggregator(Protocol):
    """What a shell drives: a bare `Coordinator`, or a whole gateway around one."""

    @property
    def outbox(self) -> list[tuple[str, bytes]]: ...

    def enrol(self, chargers: Sequence[Charger], now_s: float) -> None: ...

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None: ...

    def read(self, reading: Reading, now_s: float) -> None: ...

    def pressing(self, now_s: float) -> bool: ...

    def tick(self, now_s: float, time_s: float) -> None: ...


class Coordinator:
    topics: tuple[str, ...] = (topics.UP + "+",)  # What `receive` should be given.
    _market_type = Market

    def __init__(
        self,
        chargers: Sequence[Charger],
        policy: Policy,
        supply: Supply,
        timing: Timing,
        *,
        epoch: int,
        zone: tzinfo = UTC,
        open_grants_w: Mapping[str, int] | None = None,
    ) -> None:
        """`epoch` must differ from that of every earlier run, and not be 0."""
        self.outbox: list[tuple[str, bytes]] = []
        self.policy, self.supply, self.timing, self.epoch = policy, supply, timing, epoch
        self.roster = Roster()
        self.market = self._market_type(self.roster, policy, timing, zone, epoch)
        self.dispatcher = Dispatcher(self.roster, self.market, supply, timing, epoch)
        self.ledger = self.dispatcher.ledger
        self._open_grants_w = open_grants_w or {}
        self._wishes = 0
        self._always_broadcast = False
        self.enrol(chargers, 0)

    def enrol(self, chargers: Sequence[Charger], now_s: float) -> None:
        before = {each.name: each.priority for each in self.roster.chargers}
        self.roster.enrol(chargers)
        self.market.add_seats()
        self.dispatcher.add_seats(now_s)
        for each in chargers:
            if each.name not in before and self._open_grants_w.get(each.name) == 0:
                self.ledger.note_paused(self.roster.seats[each.name])
            if before.get(each.name, each.priority) != each.priority:
                self._welcome(self.roster.seats[each.name], 0, now_s)

    def clear_by(self, bisect: bool, always_broadcast: bool) -> None:
        """For comparisons. The paper bisects, and sends each round to every board."""
        self.market.use_bisection(bisect)
        self._always_broadcast = always_broadcast

    def wish(self, name: str, json: bytes, now_s: float) -> int:
        """Pass wishes on to a board. `roster.wish` reaches the number returned when it has them."""
        self._wishes += 1
        wish = messages.Wish(self.epoch, self._wishes, int(now_s) + WISH_S, json)
        self._send(topics.DOWN + name, wish)
        return self._wishes

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        seat = self.roster.seats.get(topic.removeprefix(topics.UP))
        if seat is None or retained or not topic.startswith(topics.UP):
            return
        message = messages.decode(payload)
        if isinstance(message, messages.Answer) and message.epoch == self.epoch:
            self.market.hear(seat, message)
            if self.roster.chargers[seat].is_site:
                self._award_late(seat, message)
        elif isinstance(message, messages.Status) and message.epoch == self.epoch:
            self._hear_status(seat, message, now_s)
        elif isinstance(message, messages.Hello) and message.nonce:
            self._hear_hello(seat, message, now_s)

    def read(self, reading: Reading, now_s: float) -> None:
        self._note_draws(now_s)
        self.supply.read(reading, now_s, self.dispatcher.unsure_w(now_s))

    def alone_w(self, now_s: float) -> int | None:
        """The budget that a site keeps to while its parent is out of touch, and otherwise None."""
        return None

    def pressing(self, now_s: float) -> bool:
        """Whether a round of the auction waits for nothing but a `tick`."""
        return self.market.answered(now_s)

    def tick(self, now_s: float, time_s: float) -> None:
        """Act on everything received so far. Call it at least once a second."""
        self._note_draws(now_s)
        if self.supply.fault(now_s):
            return  # Without a renewal, the boards go to their fallback by themselves.
        self._clear(now_s, time_s)
        # While no time has passed, the auction may yet settle what a cut would.
        if not self.market.is_open or now_s > self.market.opened_s:
            for grants in self._dispatch(now_s):
                self._send(topics.GRANTS + str(grants.page), grants)

    def _clear(self, now_s: float, time_s: float) -> None:
        market, timing = self.market, self.timing
        start_s = int(time_s - (time_s - timing.phase_s) % timing.slot_s)
        if market.call is None and now_s < LEASE_S and (self.roster.heard_s == -math.inf).any():
            return  # Until the boards have found us, their draw passes for base load.
        if not market.covers(start_s):
            self._open(start_s, math.ceil(now_s + start_s + timing.slot_s - time_s), now_s)
        self._advance(now_s)

    def _advance(self, now_s: float) -> None:
        market = self.market
        if not market.answered(now_s):
            return
        if ladder := market.advance(now_s):
            self._send_ladder(ladder)
            return
        assert market.rounds
        for seat in np.flatnonzero(self.roster.ratings.is_site).tolist():
            self._send_award(seat, market.rounds.auction.reference_w)

    def _send_ladder(self, ladder: messages.Ladder) -> None:
        assert self.market.rounds
        seats = self.market.rounds.undecided
        if self._always_broadcast or len(seats) * _BROADCAST_SEATS > len(self.roster):
            self._send(topics.CALL, ladder)
            return
        for seat in seats:
            self._send(topics.DOWN + self.roster.chargers[seat].name, ladder)

    def _open(
        self, start_s: int, ends_s: int, now_s: float, parent: messages.Call | None = None
    ) -> None:
        base, ratings, limit_w = self.supply.base, self.roster.ratings, self.supply.limit_w(now_s)
        expected = self.roster.wanting() & self.dispatcher.in_touch(now_s)
        floor_w = self.ledger.floor_w(ratings, int(now_s) + self.timing.lease_s, now_s)
        room_w = limit_w - base.peak_w - (floor_w * ~expected) @ ratings.shares
        signal_w = self.supply.signal_w(now_s)
        base_w = base.typical_w() if self.market.call else round(base.now_w)
        slot = Slot(start_s, ends_s, base_w, signal_w, total_w(limit_w), total_w(room_w))
        self._send(topics.CALL, self.market.open(slot, expected, now_s, parent))

    def _dispatch(self, now_s: float) -> list[messages.Grants]:
        return self.dispatcher.dispatch(now_s)

    def _award_late(self, seat: int, answer: messages.Answer) -> None:
        """A site that answers a closed auction has missed it, or has missed its award."""
        market = self.market
        if market.rounds and market.call and answer.auction == market.call.auction:
            auction = market.rounds.auction
            if not market.is_open:
                load_w = auction.base_w + int(market.wanted_w.sum())
                self._send_award(seat, min(max(auction.reference_w, load_w), MAX_W))

    def _send_award(self, seat: int, reference_w: int) -> None:
        assert self.market.call
        won_w = int(self.market.wanted_w[seat])
        award = messages.Award(self.epoch, self.market.call.auction, reference_w, won_w)
        self._send(topics.DOWN + self.roster.chargers[seat].name, award)

    def _hear_hello(self, seat: int, hello: messages.Hello, now_s: float) -> None:
        roster, ledger = self.roster, self.ledger
        if roster.heard_s[seat] == -math.inf and hello.held_w and not ledger.grant_w[seat]:
            # Carry on with what an earlier gateway granted, so that a restart stops no car.
            stored_w = self._open_grants_w.get(roster.chargers[seat].name) or hello.held_w
            held_w = min(hello.held_w, stored_w, self.dispatcher.counted_w[seat])
            self.market.carry_on(seat, held_w)
            ledger.carry_on(seat, held_w, now_s)
            self.supply.base.discount(held_w * roster.ratings.shares[seat])
        elif not hello.held_w and ledger.grant_w[seat] and not roster.ratings.is_site[seat]:
            self.dispatcher.restart(seat)  # After a power cut, all would start together.
        self._welcome(seat, hello.nonce, now_s)
        if self.market.call:
            self._send(topics.DOWN + roster.chargers[seat].name, self.market.call)

    def _hear_status(self, seat: int, status: messages.Status, now_s: float) -> None:
        roster = self.roster
        before_w, heard_s = int(roster.draw_w[seat]), roster.heard_s[seat]
        if not roster.hear(seat, status, now_s):
            return
        self.ledger.confirm(seat, status)
        self.market.hear_status(seat, status)
        if status.flags & messages.ON_FALLBACK:
            self.dispatcher.renew_soon(seat)
        change_w = int(roster.draw_w[seat]) - before_w
        if now_s - heard_s > self.timing.renew_s * (QUIET_RENEWALS + 1):
            if before_w or change_w:
                self.supply.plausibility.lose_track()
        elif change_w and not status.flags & messages.UNMETERED:
            self.supply.step(seat, change_w, now_s)

    def _welcome(self, seat: int, nonce: int, now_s: float) -> None:
        charger, sequence = self.roster.chargers[seat], int(self.roster.sequence[seat])
        welcome = messages.Welcome(
            self.epoch, nonce, math.ceil(now_s), seat, self.ledger.serial,
            min(sequence + _SEQUENCE_GAP, 2**32 - 1), charger.priority,
        )  # fmt: skip
        self._send(topics.DOWN + charger.name, welcome)

    def _note_draws(self, now_s: float) -> None:
        if self.supply.base.includes_chargers:
            roster, ledger, shares = self.roster, self.ledger, self.roster.ratings.shares
            least_w = roster.draw_w * self.dispatcher.in_touch(now_s)
            # The meter may see a car before its board says so, or one that no board measures.
            raised_w = ledger.grant_w * (ledger.raised_s > now_s - SETTLE_S)
            unmetered_w = ledger.held_w(now_s) * (roster.flags & messages.UNMETERED > 0)
            most_w = np.maximum(least_w, np.maximum(raised_w, unmetered_w))
            self.supply.base.note_chargers(now_s, least_w @ shares, most_w @ shares)

    def _send(self, topic: str, message: tuple[object, ...]) -> None:
        self.outbox.append((topic, messages.encode(message)))
