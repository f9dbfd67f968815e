"""One slot's auction over the network: ladders out, answers in, and a deadline for each round."""

import logging
import struct
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.auction.clearing import Auction, Bracket, ranking
from lowtide_aggregator.control.policy.plans import trim_plan
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

_STEP = struct.Struct(messages.STEP)

log = logging.getLogger("lowtide")


class Waits(NamedTuple):
    """How long a round stays open for a missing answer."""

    board_s: float  # Up to twice this while other answers still pour in, as on a large site.
    site_s: float  # A sub-aggregator first waits for its own boards.


class Rounds:
    def __init__(
        self, auction: Auction, roster: Roster, expected: Ints, waits: Waits, now_s: float
    ) -> None:
        self.auction = auction
        self.number = 1  # Of the open round, as the messages have it.
        self.asked: list[Bracket] = [auction.first]
        self.plans: dict[int, bytes] = {}
        self.replies = 0
        self.absent: list[int] = []  # The seats that were expected, and did not answer the call.
        self.missed = 0  # Answers that a round closed without.
        self._waits = waits
        self._sites = set(np.flatnonzero(roster.layout.is_site).tolist())
        self._asked_s = self._busy_s = now_s
        self._replies_seen = 0
        self._awaited = set(expected.tolist())
        # By seat, the most that an answer may still bid.
        self._allowed_w = dict(enumerate(np.where(roster.paused, 0, roster.layout.max_w).tolist()))
        self._steps: list[int] = []  # Seat, rung and power of each, in one flat list.

    @property
    def undecided(self) -> list[int]:
        """The seats that may answer the open round."""
        return list(self._allowed_w)

    def hear(self, seat: int, answer: messages.Answer) -> None:
        """Take a seat's first well-formed answer to the open round."""
        _, _, number, count, body = answer
        bracket, size = self.auction.bracket, count * _STEP.size
        if bracket is None or number != self.number or seat not in self._allowed_w:
            return
        if len(body) < size or count > 1 and seat not in self._sites:
            return
        steps = sorted(_STEP.iter_unpack(body[:size]), reverse=True)
        if steps and (steps[0][0] > bracket.top or number > 1 and steps[-1][0] == 0):
            return
        allowed_w = self._allowed_w.pop(seat)
        self._awaited.discard(seat)
        self.replies += 1
        if number == 1 and allowed_w and len(body) > size:
            self.plans[seat] = trim_plan(body[size:], allowed_w)
        for rung, power_w in steps:
            if power_w := min(power_w, allowed_w):
                allowed_w -= power_w
                self._steps += seat, rung, power_w

    def answered(self, now_s: float) -> bool:
        if self.replies != self._replies_seen:
            self._replies_seen, self._busy_s = self.replies, now_s
        waited_s, (board_s, site_s) = now_s - self._asked_s, self._waits
        if not self._awaited or waited_s < board_s:
            return not self._awaited
        if not self._sites.isdisjoint(self._awaited):
            return waited_s >= site_s
        return waited_s >= 2 * board_s or now_s - self._busy_s >= board_s / 8

    def record(self) -> None:
        if self._allowed_w and self._awaited:
            self.absent += self._awaited if self.number == 1 else ()
            self.missed += len(self._awaited)
            log.info("round %d closed with %d answers missing", self.number, len(self._awaited))
        seats, rungs, power_w = np.array(self._steps, np.int64).reshape(-1, 3).T
        self.auction.record(seats, rungs, power_w)
        self._steps, self._allowed_w = [], {}

    def histogram(self) -> list[tuple[int, int]]:
        """Record the round, and sum its bids by rung. What the budget rules out is left off."""
        self.record()
        auction = self.auction
        assert auction.bracket is not None
        order = ranking(auction.level_w)
        level_w = auction.level_w[order]
        power_w = np.diff(
            np.cumsum(auction.carried_w()[order]).clip(max=auction.budget_w), prepend=0
        )
        inside = auction.bracket.holds(level_w) | (self.number == 1)
        sums_w = np.bincount(auction.bracket.rungs(level_w[inside]), power_w[inside])
        return [(rung, int(sums_w[rung])) for rung in np.flatnonzero(sums_w).tolist()]

    def ask(self, number: int, now_s: float) -> None:
        """Open a later round, for the auction's new bracket."""
        auction = self.auction
        assert auction.bracket is not None
        inside = auction.bracket.holds(auction.level_w)
        for seat, power_w in zip(
            auction.seats[inside].tolist(), auction.power_w[inside].tolist(), strict=True
        ):
            self._allowed_w[seat] = self._allowed_w.get(seat, 0) + power_w
        # A board that missed one deadline is not waited for again.
        self._awaited = self._allowed_w.keys() - self._awaited
        self.number = number
        self.asked.append(auction.bracket)
        self._asked_s = now_s
