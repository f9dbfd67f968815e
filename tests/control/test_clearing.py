"""Theorem 2: clearing solves the paper's per-slot problem."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_aggregator.control.auction.award import TURN_SLOTS, award
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.circuits import Circuits
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_common import rule
from lowtide_common.rule import MAX_W

thresholds = st.one_of(
    st.integers(-60_000, 250_000), st.sampled_from([-MAX_W, 0, 20_000, 20_001, MAX_W - 1, MAX_W])
)
needs_wh = st.one_of(st.integers(1, 1500), st.just(30_000))
cars = st.tuples(thresholds, needs_wh, st.sampled_from([1920, 3680, 7200, 11_000]))
bases_w = st.integers(-80_000, 120_000)
budgets_w = st.one_of(st.none(), st.integers(0, 100_000))


def bids(fleet):
    rows = [(threshold_w, rule.bid_w(need_wh, max_w, 900)) for threshold_w, need_wh, max_w in fleet]
    return np.array(rows, np.int64).reshape(-1, 2).T


def clear(threshold_w, power_w, base_w, budget_w=None, bisect=False, turns=None):
    count = len(power_w)
    auction = Auction(base_w, budget_w, 11_040 * count, count, bisect)
    auction.resolve(np.arange(count), threshold_w, power_w)
    layout = Layout([Charger(str(seat), 48) for seat in range(count)], Circuits(Limit()))
    turns = np.zeros(count, np.int64) if turns is None else turns
    won_w, turns[:] = award(auction, layout, turns, False)
    return auction, won_w


def objective(threshold_w, power_w, base_w):
    """The paper's, divided by β. Python integers, because it overflows 64 bits."""
    gain = sum(2 * int(t) * int(p) for t, p in zip(threshold_w, power_w, strict=True))
    return gain - (base_w + int(sum(power_w))) ** 2


def relaxed_optimum_w(threshold_w, power_w, base_w):
    """Water-filling by coordinate ascent, which knows nothing of ladders or references."""
    taken_w = np.zeros(len(power_w))
    for _ in range(2):
        for car in np.argsort(-threshold_w):
            others_w = base_w + taken_w.sum() - taken_w[car]
            taken_w[car] = np.clip(threshold_w[car] - others_w, 0, power_w[car])
    return taken_w.sum()


@settings(max_examples=300)
@given(st.lists(cars, max_size=40), bases_w)
def test_clearing_is_within_one_charger_of_the_slot_optimum(fleet, base_w):
    threshold_w, power_w = bids(fleet)
    _, won_w = clear(threshold_w, power_w, base_w)
    assert ((won_w == 0) | (won_w == power_w)).all()
    best_w = relaxed_optimum_w(threshold_w, power_w, base_w)
    assert abs(won_w.sum() - best_w) <= power_w.max(initial=0) / 2 + 1
    assert threshold_w[won_w > 0].min(initial=MAX_W) >= threshold_w[won_w == 0].max(initial=-MAX_W)


@given(st.lists(cars, min_size=1, max_size=8), bases_w)
def test_no_choice_of_cars_beats_clearing_by_more_than_half_a_charger(fleet, base_w):
    threshold_w, power_w = bids(fleet)
    choices = itertools.product((0, 1), repeat=len(fleet))
    best = max(objective(threshold_w, power_w * choice, base_w) for choice in choices)
    found = objective(threshold_w, clear(threshold_w, power_w, base_w)[1], base_w)
    assert 0 <= best - found <= (power_w.max() / 2 + 1) ** 2


@settings(max_examples=300)
@given(st.lists(cars, max_size=40), bases_w, budgets_w)
def test_ladder_agrees_with_bisection_in_at_most_three_rounds(fleet, base_w, budget_w):
    ladder, by_ladder_w = clear(*bids(fleet), base_w, budget_w)
    _, by_bisection_w = clear(*bids(fleet), base_w, budget_w, bisect=True)
    assert by_ladder_w.tolist() == by_bisection_w.tolist()
    assert ladder.round <= 3
    assert budget_w is None or by_ladder_w.sum() <= budget_w


def test_three_rounds_are_exact_for_ten_thousand_boards():
    threshold_w = np.random.default_rng(0).normal(20e6, 50e3, 10_000).astype(np.int64)
    power_w = np.full(10_000, 7200)
    auction, won_w = clear(threshold_w, power_w, 5_000_000)
    assert auction.round <= 3
    assert abs(won_w.sum() - relaxed_optimum_w(threshold_w, power_w, 5_000_000)) <= 3601


def test_identical_cars_take_turns():
    turns, wins = np.zeros(7, np.int64), np.zeros(7)
    before_w = starts = 0
    for _ in range(7 * TURN_SLOTS):
        _, won_w = clear(np.full(7, 22_000), np.full(7, 7200), 0, turns=turns)
        assert np.count_nonzero(won_w) == 3
        wins += won_w > 0
        starts += np.count_nonzero(won_w > before_w)
        before_w = won_w
        assert np.ptp(wins) <= TURN_SLOTS
    assert np.ptp(wins) == 0 and starts == 7 * 3
