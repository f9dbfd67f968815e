"""Turn a cleared auction into power for each seat."""

import numpy as np

from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.ratings import Ratings
from lowtide_common.rule import MAX_W

TURN_SLOTS = 4  # Taking turns in every slot would cost each car a dozen starts a night.


def award(auction: Auction, ratings: Ratings, turns: Ints, part_current: bool) -> tuple[Ints, Ints]:
    """Mean power won by each seat, and the new `turns`, which count the seats' tie wins.

    Bids above the reference win whole. Bids on it share the room that is left, starting with the
    seats that have had the fewest turns. The last of them may get part of its bid.
    """
    won_w, turns = np.zeros_like(turns), turns.copy()
    above = auction.level_w > auction.reference_w
    np.add.at(won_w, auction.seats[above], auction.power_w[above])
    taken_w = int(won_w.sum())
    valley_w = auction.reference_w - auction.base_w - taken_w
    spare_w = auction.budget_w - taken_w
    tied = np.flatnonzero(auction.level_w == auction.reference_w)
    seats = auction.seats[tied]
    # A seat that has long been away from ties is owed one turn, not all that it missed.
    turns[seats] = np.maximum(turns[seats], turns[seats].max(initial=0) - TURN_SLOTS)
    tied = tied[np.lexsort((seats, turns[seats] // TURN_SLOTS))]
    for seat, bid_w in zip(auction.seats[tied], auction.power_w[tied].tolist(), strict=True):
        step_w, min_w = int(ratings.step_w[seat]), int(ratings.min_w[seat])
        if valley_w < bid_w and (part_current or ratings.is_site[seat]):
            bid_w = min(bid_w, max((2 * valley_w + step_w) // (2 * step_w) * step_w, min_w))
        if spare_w < bid_w:
            bid_w = spare_w // step_w * step_w if spare_w >= min_w else 0
        # Past half of its power, a car adds more to the cost than it takes off its queue.
        if bid_w == 0 or 2 * valley_w < bid_w:
            break
        won_w[seat] += bid_w
        valley_w -= bid_w
        spare_w -= bid_w
        turns[seat] += 1
    return won_w, turns


def urgency_w(auction: Auction, seats: int) -> Ints:
    """Each seat's threshold, as far as the ladders showed it."""
    level_w = np.full(seats, -MAX_W, np.int64)
    np.maximum.at(level_w, auction.seats, auction.level_w)
    return level_w
