"""Clearing: find the reference at which the boards' bids meet the load, by ladder."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from lowtide_aggregator.control.arrays import Ints, Mask
from lowtide_aggregator.control.auction.carrying import Carry
from lowtide_aggregator.control.policy.pricing import Markup
from lowtide_common.rule import MAX_W

ROUNDS = 3
MIN_STEPS = 32
MAX_STEPS = 65535

_Load = TypeVar("_Load", int, Ints)


@dataclass(frozen=True)
class Bracket:
    """Thresholds from `low_w` up to `high_w`, in `top` steps. The top step is open-ended."""

    low_w: int
    high_w: int
    step_w: int
    top: int

    @property
    def top_w(self) -> int:
        """The lowest threshold of the top step."""
        return self.low_w + (self.top - 1) * self.step_w

    def rungs(self, threshold_w: Ints) -> Ints:
        return np.maximum(0, np.minimum(1 + (threshold_w - self.low_w) // self.step_w, self.top))

    def level_w(self, rungs: Ints) -> Ints:
        """The lowest threshold that gives each rung."""
        return np.where(rungs > 0, self.low_w + (rungs - 1) * self.step_w, -MAX_W)

    def holds(self, level_w: Ints) -> Mask:
        return (level_w >= self.low_w) & (level_w < self.high_w)


class Jump(NamedTuple):
    """Once the cars have used up a surplus, the level rises by what import costs beyond export."""

    surplus_w: int = 0
    by_w: int = 0

    def rise_w(self, load_w: _Load) -> _Load:
        """How far the level lies above the base load's, with so much from the cars."""
        return load_w + self.by_w * (load_w > self.surplus_w)

    def load_w(self, rise_w: int) -> int:
        return min(rise_w, max(self.surplus_w, rise_w - self.by_w))


_NO_JUMP, _NO_MARKUP = Jump(), Markup()


def ranking(level_w: Ints) -> Ints:
    """The positions of the thresholds, most urgent first."""
    return np.argsort(-level_w, kind="stable")


def find_reference_w(
    level_w: Ints, power_w: Ints, base_w: int, budget_w: int, jump: Jump = _NO_JUMP
) -> int:
    """The highest reference at which the bids at or above it still ask for too much.

    Too much is more than the valley up to the reference, or more than the budget. Bids above the
    result all fit, and bids exactly on it share what is left. With no such reference it lies just
    under the base load.
    """
    order = ranking(level_w)
    demand_w = np.cumsum(power_w[order])
    reach_w = np.where(demand_w > budget_w, MAX_W, base_w + jump.rise_w(demand_w) - 1)
    return int(np.minimum(level_w[order], reach_w).max(initial=base_w - 1))


class Auction:
    """One slot's bids, known to within a step of the ladders asked so far.

    `bracket` is the ladder to ask next, and None once the reference is exact to the watt.
    A sub-aggregator's seat holds several bids.
    """

    def __init__(
        self,
        base_w: int,
        budget_w: int | None,
        rated_w: int,
        boards: int,
        bisect: bool = False,
        first: Bracket | None = None,
        carry: Carry | None = None,
        markup: Markup = _NO_MARKUP,
    ) -> None:
        """`first` is a parent's first ladder, to ask in place of one made for this site."""
        self.keen_w = base_w + markup.keen_w
        reach_w, self.jump = base_w + markup.top_w + rated_w, _NO_JUMP
        if base_w < 0:
            self.jump = Jump(-base_w, markup.import_w - markup.export_w)
        base_w += markup.import_w - self.jump.by_w
        self.base_w = max(-MAX_W + 1, min(base_w, MAX_W - 1))
        self.budget_w = 2 * MAX_W if budget_w is None else max(budget_w, 0)
        self.round = 1
        self.reference_w = self.base_w - 1
        self.seats: Ints = np.zeros(0, np.int64)
        self.level_w: Ints = np.zeros(0, np.int64)
        self.power_w: Ints = np.zeros(0, np.int64)
        self._bisect, self._carry = bisect, carry
        # A first step of about one charger leaves few boards for the later rounds,
        # and tells the aggregator little about the rest.
        reach_w = max(reach_w, self.level_w_at(rated_w))
        self.first = first or self._ladder(self.base_w, MAX_W + 1, reach_w, max(MIN_STEPS, boards))
        self.bracket: Bracket | None = self.first

    def level_w_at(self, load_w: int) -> int:
        """The threshold that a bid needs when the cars take so much."""
        return self.base_w + self.jump.rise_w(load_w)

    def carried_w(self) -> Ints:
        """The load that each bid adds if it wins. A full circuit or phase takes no more."""
        if self._carry is None:
            return self.power_w
        order, carried_w = ranking(self.level_w), np.zeros_like(self.power_w)
        carried_w[order] = self._carry(self.seats[order], self.power_w[order])
        return carried_w

    def cap_budget(self, budget_w: int) -> None:
        self.budget_w = min(self.budget_w, budget_w)

    def follow(self, bracket: Bracket) -> None:
        """Ask a parent's ladder next."""
        self.bracket = bracket

    def adopt(self, reference_w: int, won_w: int, asked: list[Bracket]) -> None:
        """Share out what this site won at its parent, whose ladders were `asked`.

        Where the site's own limit binds, those may not have told the marginal cars apart.
        `narrow` then gives finer ones.
        """
        # More than was won only when the site answered too late to be counted.
        self.cap_budget(max(won_w, int(self.carried_w()[self.level_w > reference_w].sum())))
        self.base_w = reference_w - won_w
        own_w = find_reference_w(self.level_w, self.carried_w(), self.base_w, self.budget_w)
        holding = [each for each in asked if each.low_w <= own_w < each.high_w]
        self.bracket, self.round = (holding or [self.first])[-1], 1

    def record(self, seats: Ints, rungs: Ints, power_w: Ints) -> None:
        """Take the answers to `bracket`. A seat that is silent keeps what it said before."""
        assert self.bracket is not None
        answered = np.zeros(max(self.seats.max(initial=0), seats.max(initial=0)) + 1, bool)
        answered[seats] = True
        keep = ~(self.bracket.holds(self.level_w) & answered[self.seats])
        self.seats = np.concatenate([self.seats[keep], seats])
        self.level_w = np.concatenate([self.level_w[keep], self.bracket.level_w(rungs)])
        self.power_w = np.concatenate([self.power_w[keep], power_w])

    def narrow(self) -> None:
        """Shrink the bracket to the step that holds the reference."""
        asked = self.bracket
        assert asked is not None
        carried_w = self.carried_w()
        self.reference_w = find_reference_w(
            self.level_w, carried_w, self.base_w, self.budget_w, self.jump
        )
        self.bracket = None
        if not asked.low_w <= self.reference_w < asked.high_w:
            return
        step = min((self.reference_w - asked.low_w) // asked.step_w, asked.top - 1)
        low_w = asked.low_w + step * asked.step_w
        high_w = asked.high_w if step == asked.top - 1 else low_w + asked.step_w
        if high_w - low_w == 1 or not (self.level_w == low_w).any():
            return
        if self.round == ROUNDS and not self._bisect:
            return
        demand_w = int(carried_w[self.level_w >= low_w].sum())
        self.round += 1
        reach_w = MAX_W if demand_w > self.budget_w else self.level_w_at(demand_w)
        self.bracket = self._ladder(low_w, high_w, reach_w, 2)

    def resolve(self, seats: Ints, threshold_w: Ints, power_w: Ints) -> None:
        """Run every round against boards that all answer at once."""
        asked = np.ones(len(seats), bool)
        while self.bracket is not None:
            if self.round > 1:
                asked = self.bracket.holds(threshold_w)
            self.record(seats[asked], self.bracket.rungs(threshold_w[asked]), power_w[asked])
            self.narrow()

    def _ladder(self, low_w: int, high_w: int, reach_w: int, steps: int) -> Bracket:
        span_w = max(min(high_w, reach_w + 1) - low_w, 2)
        if self._bisect:
            steps = 2
        else:
            needed = math.ceil(span_w ** (1 / (ROUNDS + 1 - self.round)))
            steps = min(max(steps, needed), MAX_STEPS)
        step_w = -(-span_w // steps)
        return Bracket(low_w, high_w, step_w, -(-span_w // step_w))
