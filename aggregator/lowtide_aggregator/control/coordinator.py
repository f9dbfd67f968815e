"""The aggregator as one state machine. The gateway and the rig feed it and empty its outbox.

`now_s` is the gateway's clock: seconds since it started, never set back. `time_s` is the
calendar, on the protocol's time scale.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, tzinfo

import numpy as np

from lowtide_aggregator.control import guard
from lowtide_aggregator.control.allocation import Exposure, Stagger, next_grants_w, targets_w
from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.ledger import Ledger
from lowtide_aggregator.control.market import Market, Slot
from lowtide_aggregator.control.policy import Policy
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.roster import Roster
from lowtide_aggregator.control.supply import Supply, total_w
from lowtide_aggregator.control.timing import SETTLE_S, Timing
from lowtide_common import messages, topics
from lowtide_common.messages import PAGE_SEATS

_QUIET_RENEWALS = 8  # With no limit to account for, boards report on one renewal in so many.
_SEQUENCE_GAP = 256  # Beyond any status from before a reboot that may still be on its way.
_WISH_S = 30

log = logging.getLogger("lowtide")


class Coordinator:
    def __init__(
        self,
        chargers: Sequence[Charger],
        policy: Policy,
        supply: Supply,
        timing: Timing,
        *,
        epoch: int,
        zone: tzinfo = UTC,
        bisect: bool = False,
        open_grants_w: Mapping[str, int] | None = None,
    ) -> None:
        """`epoch` must differ from that of every earlier run, and not be 0."""
        self.outbox: list[tuple[str, bytes]] = []
        self.policy, self.supply, self.timing, self.epoch = policy, supply, timing, epoch
        self.roster = Roster()
        self.ledger = Ledger()
        self.market = Market(self.roster, policy, timing, zone, epoch, bisect)
        self.target_w: Ints = np.zeros(0, np.int64)  # What is wanted and fits under the limit.
        self._stagger = Stagger(timing.stagger_s)
        self._open_grants_w = open_grants_w or {}
        self._renewed_s = self._opened_s = -math.inf
        self._renewals = self._wishes = 0
        self._unleased: set[int] = set()  # Seats that should not wait for the next renewal.
        self._spare_w = 0.0
        self._unlimited_s = -math.inf
        self.enrol(chargers, 0)

    def enrol(self, chargers: Sequence[Charger], now_s: float) -> None:
        before = {each.name: each.priority for each in self.roster.chargers}
        self.roster.enrol(chargers)
        self.ledger.add_seats(self.roster.ratings, now_s)
        self.market.add_seats()
        self.target_w = np.pad(self.target_w, (0, len(self.roster) - len(self.target_w)))
        for each in chargers:
            if before.get(each.name, each.priority) != each.priority:
                self._welcome(self.roster.seats[each.name], 0, now_s)

    def wish(self, name: str, json: bytes, now_s: float) -> int:
        """Pass wishes on to a board. `roster.wish` reaches the number returned when it has them."""
        self._wishes += 1
        wish = messages.Wish(self.epoch, self._wishes, int(now_s) + _WISH_S, json)
        self._send(topics.DOWN + name, wish)
        return self._wishes

    def in_touch(self, now_s: float) -> Mask:
        timing = self.timing
        # Reports are rare without a limit, and were until just now if it has only just come.
        quiet = timing.renew_s < timing.slot_s and now_s - self._unlimited_s < 120
        renewals = _QUIET_RENEWALS if quiet else 1
        return self.roster.heard_s > now_s - renewals * timing.renew_s - timing.lease_s

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        seat = self.roster.seats.get(topic.removeprefix(topics.UP))
        if seat is None or retained or not topic.startswith(topics.UP):
            return
        message = messages.decode(payload)
        if isinstance(message, messages.Answer) and message.epoch == self.epoch:
            self.market.hear(seat, message)
        elif isinstance(message, messages.Status) and message.epoch == self.epoch:
            self._hear_status(seat, message, now_s)
        elif isinstance(message, messages.Hello) and message.nonce:
            self._hear_hello(seat, message, now_s)

    def read(self, reading: Reading, now_s: float) -> None:
        self._note_draws(now_s)
        self.supply.read(reading, now_s)

    def tick(self, now_s: float, time_s: float) -> None:
        """Act on everything received so far. Call it after each batch, and at least each second."""
        limit_w = self.supply.limit_w(now_s)
        if not np.isfinite(limit_w).any():
            self._unlimited_s = now_s
        self._note_draws(now_s)
        if self.supply.fault(now_s):
            return  # Without a renewal, the boards go to their fallback by themselves.
        self._open_slot_if_due(now_s, time_s, limit_w)
        if ladder := self.market.advance(now_s):
            self._send(topics.CALL, ladder)
        if self.market.is_open and now_s == self._opened_s:
            return  # No time has passed, and the auction may settle what a cut would.
        self._grant(now_s, limit_w)

    def _hear_hello(self, seat: int, hello: messages.Hello, now_s: float) -> None:
        roster, ledger = self.roster, self.ledger
        if roster.heard_s[seat] == -math.inf and not ledger.grant_w[seat]:
            # Carry on with what an earlier gateway granted, so that a restart stops no car.
            stored_w = self._open_grants_w.get(roster.chargers[seat].name, hello.held_w)
            counted_w = ledger.held_w(now_s)[seat]
            self.market.wanted_w[seat] = ledger.grant_w[seat] = min(
                hello.held_w, stored_w, counted_w
            )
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
            self._unleased.add(seat)
        change_w = int(roster.draw_w[seat]) - before_w
        timely = now_s - heard_s <= self.timing.renew_s * (_QUIET_RENEWALS + 1)
        if change_w and timely and not status.flags & messages.UNMETERED:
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
            least_w = self.roster.draw_w * self.in_touch(now_s)
            # The meter may see a car start before its board says so.
            raised = self.ledger.raised_s > now_s - SETTLE_S
            most_w = np.maximum(least_w, self.ledger.grant_w * raised)
            shares = self.roster.ratings.shares
            self.supply.base.note_chargers(now_s, least_w @ shares, most_w @ shares)

    def _open_slot_if_due(self, now_s: float, time_s: float, limit_w: Floats) -> None:
        timing, call, base = self.timing, self.market.call, self.supply.base
        start_s = int(time_s - (time_s - timing.phase_s) % timing.slot_s)
        if call and call.time_s == start_s:
            return
        expected = self.roster.wanting() & self.in_touch(now_s)
        floor_w = self.ledger.floor_w(self.roster.ratings, int(now_s) + timing.lease_s)
        room_w = limit_w - base.peak_w - (floor_w * ~expected) @ self.roster.ratings.shares
        slot = Slot(
            start_s,
            math.ceil(now_s + start_s + timing.slot_s - time_s),
            base.typical_w(),
            self.supply.signal_w(now_s),
            total_w(limit_w),
            total_w(room_w),
        )
        self._opened_s = now_s
        self._send(topics.CALL, self.market.open(slot, expected, now_s))

    def _grant(self, now_s: float, limit_w: Floats) -> None:
        roster, ledger, market, timing = self.roster, self.ledger, self.market, self.timing
        ratings, base = roster.ratings, self.supply.base
        renewing = now_s - self._renewed_s >= timing.renew_s
        until_s = int(now_s) + timing.lease_s if renewing else ledger.until_s
        in_touch = self.in_touch(now_s)
        floor_w = ledger.floor_w(ratings, until_s)
        held_w = np.maximum(ledger.held_w(now_s), floor_w)
        # A car that ignores its charger is load like any other.
        draw_w = roster.draw_w * in_touch
        unruly_w = np.where(draw_w > held_w * 9 // 8, draw_w - held_w, 0)
        room_w = limit_w - base.peak_w - unruly_w @ ratings.shares

        never_heard = roster.heard_s == -math.inf
        usable = (roster.wanting() & in_touch | never_heard) & ~roster.paused
        market.review(usable, self._spare_w, now_s)
        # A board that may hear us but cannot answer gets what is counted for it anyway.
        lost = ~in_touch & ~never_heard & ~roster.paused
        wanted_w = np.where(lost, ratings.fallback_w, market.wanted_w)
        order = guard.ranking(market.level_w)
        self.target_w = targets_w(wanted_w, order, ratings, floor_w, room_w)
        spare_w = total_w(room_w - np.maximum(self.target_w, floor_w) @ ratings.shares)
        self._spare_w = math.inf if spare_w is None else spare_w

        exposure = Exposure(ledger.grant_w, floor_w, held_w + unruly_w)
        starts = self._stagger.allowance(len(roster), now_s)
        grant_w = next_grants_w(
            self.target_w, order, ratings, exposure, limit_w - base.high_w, starts
        )
        self._stagger.spend(int(np.count_nonzero((grant_w > 0) & (ledger.grant_w == 0))))
        cut = grant_w < np.minimum(ledger.grant_w, wanted_w)
        if cut.any():
            self._explain_cut(cut, grant_w, wanted_w, floor_w, limit_w, room_w)
        self._issue(grant_w, until_s, renewing, now_s)

    def _issue(self, grant_w: Ints, until_s: int, renewing: bool, now_s: float) -> None:
        ledger = self.ledger
        seats = [*np.flatnonzero(grant_w != ledger.grant_w).tolist(), *self._unleased]
        pages = {seat // PAGE_SEATS for seat in seats}
        self._unleased.clear()
        if renewing:
            pages = set(range(-(-len(grant_w) // PAGE_SEATS)))
            self._renewed_s = now_s
            self._renewals += 1
        if not pages:
            return
        ledger.issue(grant_w, until_s, now_s)
        often = self._unlimited_s < now_s or self.timing.renew_s >= self.timing.slot_s
        for page in sorted(pages):
            report = renewing and (often or (page + self._renewals) % _QUIET_RENEWALS == 0)
            watts = grant_w[page * PAGE_SEATS :][:PAGE_SEATS].astype(">u4").tobytes()
            grants = messages.Grants(
                self.epoch, ledger.serial, int(now_s), until_s, page, report, watts
            )
            self._send(topics.GRANTS + str(page), grants)

    def _explain_cut(
        self,
        cut: Mask,
        grant_w: Ints,
        wanted_w: Ints,
        floor_w: Ints,
        limit_w: Floats,
        room_w: Floats,
    ) -> None:
        shares, base_w = self.roster.ratings.shares, self.supply.base.peak_w
        asked_w = np.maximum(wanted_w, floor_w) @ shares
        tightest = int(np.argmin(room_w - asked_w))
        changes = [
            f"{self.roster.chargers[seat].name} {self.ledger.grant_w[seat]} -> {grant_w[seat]} W"
            for seat in np.flatnonzero(cut)[:8]
        ]
        log.info(
            "cut on %s: limit %.0f - base %.0f - over their grant %.0f = %.0f W of room, for %.0f W "
            "wanted or counted as fallback; %d lowered: %s",
            ("the total", "L1", "L2", "L3")[tightest],
            limit_w[tightest], base_w[tightest], (limit_w - base_w - room_w)[tightest],
            room_w[tightest], asked_w[tightest], cut.sum(), ", ".join(changes),
        )  # fmt: skip

    def _send(self, topic: str, message: tuple[object, ...]) -> None:
        self.outbox.append((topic, messages.encode(message)))
