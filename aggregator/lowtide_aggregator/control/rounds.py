"""One slot's auction over the network: ladders out, answers in, and a deadline for each round."""

import struct

import numpy as np

from lowtide_aggregator.control import guard
from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.clearing import Auction
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

_STEP = struct.Struct(messages.STEP)


class Rounds:
    def __init__(self, auction: Auction, roster: Roster, expected: Ints, due_s: float) -> None:
        self.auction = auction
        self.plans: dict[int, bytes] = {}
        self.replies = 0
        self._roster = roster
        self._due_s = due_s
        self._awaited = set(expected.tolist())
        # By seat, the most that an answer may still bid.
        self._allowed_w = dict(enumerate(np.where(roster.paused, 0, roster.ratings.max_w).tolist()))
        self._steps: list[tuple[int, int, int]] = []

    def hear(self, seat: int, answer: messages.Answer) -> None:
        """Take a seat's first well-formed answer to the open round."""
        bracket, size = self.auction.bracket, answer.steps * _STEP.size
        if bracket is None or answer.round != self.auction.round or seat not in self._allowed_w:
            return
        if len(answer.body) < size or answer.steps > 1 and not self._roster.chargers[seat].is_site:
            return
        steps = list(_STEP.iter_unpack(answer.body[:size]))
        lowest = 0 if answer.round == 1 else 1
        if not all(lowest <= rung <= bracket.top for rung, _ in steps):
            return
        allowed_w = self._allowed_w.pop(seat)
        self._awaited.discard(seat)
        self.replies += 1
        if answer.round == 1 and allowed_w and len(answer.body) > size:
            self.plans[seat] = answer.body[size:]
        for rung, power_w in sorted(steps, reverse=True):
            power_w = min(power_w, allowed_w)
            allowed_w -= power_w
            if power_w:
                self._steps.append((seat, rung, power_w))

    def answered(self, now_s: float) -> bool:
        return not self._awaited or now_s >= self._due_s

    def record(self) -> None:
        seats, rungs, power_w = np.array(self._steps, np.int64).reshape(-1, 3).T
        self.auction.record(seats, rungs, power_w)
        self._steps, self._allowed_w = [], {}

    def histogram(self) -> list[tuple[int, int]]:
        """Record the round, and sum its bids by rung. What the budget rules out is left off."""
        self.record()
        auction = self.auction
        assert auction.bracket is not None
        order = guard.ranking(auction.level_w)
        level_w = auction.level_w[order]
        power_w = np.diff(np.cumsum(auction.power_w[order]).clip(max=auction.budget_w), prepend=0)
        inside = auction.bracket.holds(level_w) | (auction.round == 1)
        sums_w = np.bincount(auction.bracket.rungs(level_w[inside]), power_w[inside])
        return [(rung, int(sums_w[rung])) for rung in np.flatnonzero(sums_w).tolist()]

    def ask(self, due_s: float) -> None:
        """Open the round for the auction's new bracket."""
        auction = self.auction
        assert auction.bracket is not None
        inside = auction.bracket.holds(auction.level_w)
        for seat, power_w in zip(
            auction.seats[inside].tolist(), auction.power_w[inside].tolist(), strict=True
        ):
            self._allowed_w[seat] = self._allowed_w.get(seat, 0) + power_w
        # A board that missed one deadline is not waited for again.
        self._awaited = self._allowed_w.keys() - self._awaited
        self._due_s = due_s
