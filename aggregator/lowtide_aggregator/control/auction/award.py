"""Turn a cleared auction into power for each seat."""

import numpy as np

from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.layout import Layout
from lowtide_common.rule import MAX_W

TURN_SLOTS = 4  # Taking turns in every slot would cost each car a dozen starts a night.


def award(auction: Auction, layout: Layout, turns: Ints, part_current: bool) -> tuple[Ints, Ints]:
    """Mean power won by each seat, and the new `turns`, which count the seats' tie wins.

    Bids above the reference win whole. Bids on it share the room that is left, starting with the
    seats that have had the fewest turns. The last of them may get part of its bid.
    """
    won_w, turns = np.zeros_like(turns), turns.copy()
    above = auction.level_w > auction.reference_w
    np.add.at(won_w, auction.seats[above], auction.power_w[above])
    carried_w = auction.carried_w()
    taken_w = int(carried_w[above].sum())
    left_w = auction.jump.load_w(auction.reference_w - auction.base_w) - taken_w
    budget_w = auction.budget_w - taken_w
    tied = np.flatnonzero(auction.level_w == auction.reference_w)
    seats = auction.seats[tied]
    # A seat that has long been away from ties is owed one turn, not all that it missed.
    turns[seats] = np.maximum(turns[seats], turns[seats].max(initial=0) - TURN_SLOTS)
    tied = tied[np.lexsort((seats, turns[seats] // TURN_SLOTS))]
    for bid in tied:
        seat, asked_w, adds_w = auction.seats[bid], int(auction.power_w[bid]), int(carried_w[bid])
        step_w, min_w = int(layout.step_w[seat]), int(layout.min_w[seat])
        # The room that is left, in the watts of this bid.
        valley_w, spare_w = (each * asked_w // max(adds_w, 1) for each in (left_w, budget_w))
        bid_w = asked_w
        if valley_w < bid_w and (part_current or layout.is_site[seat]):
            bid_w = min(bid_w, max((2 * valley_w + step_w) // (2 * step_w) * step_w, min_w))
        if spare_w < bid_w:
            bid_w = spare_w // step_w * step_w if spare_w >= min_w else 0
        # Past half of its power, a car adds more to the cost than it takes off its queue.
        if bid_w == 0 or 2 * valley_w < bid_w:
            break
        won_w[seat] += bid_w
        left_w -= bid_w * adds_w // asked_w
        budget_w -= bid_w * adds_w // asked_w
        turns[seat] += 1
    return won_w, turns


def wanted_w(auction: Auction, layout: Layout, won_w: Ints) -> Ints:
    """What each seat won, as a current that it can be set to.

    A car that lost only to the limit wants its whole bid, so that it is slowed and not stopped.
    """
    crowded_out = auction.level_w > auction.level_w_at(auction.budget_w)
    crowded_out &= ~layout.is_site[auction.seats]
    power_w = won_w.copy()
    power_w[auction.seats[crowded_out]] = auction.power_w[crowded_out]
    return layout.round_up(power_w)


def load_w(auction: Auction, won_w: Ints) -> Ints:
    """The load that each seat adds with what it won."""
    bid_w, carried_w = np.zeros((2, len(won_w)), np.int64)
    np.add.at(bid_w, auction.seats, auction.power_w)
    np.add.at(carried_w, auction.seats, auction.carried_w())
    added_w: Ints = won_w * carried_w // np.maximum(bid_w, 1)
    return added_w


def urgency_w(auction: Auction, seats: int) -> Ints:
    """Each seat's threshold, as far as the ladders showed it."""
    level_w = np.full(seats, -MAX_W, np.int64)
    np.maximum.at(level_w, auction.seats, auction.level_w)
    return level_w
