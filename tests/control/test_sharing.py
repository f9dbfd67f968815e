"""The arithmetic of sharing room out, on any tree of circuits."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.control.auction.clearing import ranking
from lowtide_aggregator.control.circuits import Circuits
from lowtide_aggregator.control.layout import Layout
from lowtide_aggregator.control.limit.allocation import targets_w
from lowtide_aggregator.control.limit.precedence import Cars, Precedence
from lowtide_aggregator.control.ratings import Charger, Circuit, Limit
from lowtide_common.auto import STEPS

FEEDS = {"": {"", "garage", "carport", "shed"}, "garage": {"garage", "shed"}}
FEEDS |= {"carport": {"carport"}, "shed": {"shed"}}
TREE = Limit(
    circuits=(Circuit("garage", 1, 1), Circuit("carport", 1, 1), Circuit("shed", 1, 1, "garage"))
)
chargers = st.builds(
    Charger,
    st.just("x"),
    st.sampled_from([6, 16, 32]),
    st.just(6),
    st.sampled_from([(1,), (2,), (3,), (3, 1), (2, 3, 1)]),
    modulates=st.booleans(),
    priority=st.sampled_from([-100, 0, 0, 100]),
    circuit=st.sampled_from(list(FEEDS)),
)
hours_left = st.sampled_from([-1, 0.1, 2, 9, 100, np.inf])
seats = st.lists(
    st.tuples(chargers, st.integers(0, 25_000), st.booleans(), hours_left), min_size=1, max_size=12
)
rooms_w = st.lists(st.integers(-2000, 40_000), min_size=16, max_size=16).map(
    lambda values: np.array(values, float).reshape(4, 4)
)


def load_w(enrolled, power_w):
    """Worked out without the layout."""
    shares = [[np.array(c.shares) * (c.circuit in fed) for c in enrolled] for fed in FEEDS.values()]
    return power_w @ np.array(shares)


def reviewed(layout, level_w, room_w, left_s=np.inf):
    yes, no = np.ones(len(level_w), bool), np.zeros(len(level_w), bool)
    needs = (layout.max_w, yes * 3600, yes * left_s)
    precedence = Precedence()
    precedence.add_seats(len(level_w), 0)
    cars = Cars(yes, no, no, no, no, level_w, no, *needs)
    precedence.review(cars, layout, np.array([room_w] * STEPS), 0)
    return precedence


@given(seats, rooms_w)
def test_targets_fit_every_circuit_and_phase_and_leave_no_room_unused(rows, room_w):
    enrolled, asked_w, alone, hours = zip(*rows, strict=True)
    layout = Layout(enrolled, Circuits(TREE))
    wanted_w, floor_w = layout.round_up(np.array(asked_w)), layout.min_w * alone
    precedence = reviewed(layout, wanted_w, room_w, np.array(hours) * 3600)
    target_w = targets_w(wanted_w, precedence, layout, floor_w, room_w)
    allowed_w = np.maximum(room_w, load_w(enrolled, floor_w)) + 1e-3
    assert (load_w(enrolled, np.maximum(target_w, floor_w)) <= allowed_w).all()
    assert (target_w <= wanted_w).all() and (target_w == layout.round_up(target_w)).all()
    for seat in np.flatnonzero(target_w < wanted_w):
        alone = (np.arange(len(rows)) == seat) * 1
        raised_w = np.maximum(layout.round_up(target_w + alone), floor_w)
        assert (load_w(enrolled, raised_w) > room_w)[load_w(enrolled, alone) > 0].any()


@given(seats, rooms_w)
def test_auction_counts_no_more_than_the_circuits_carry(rows, room_w):
    enrolled, asked_w, *_ = zip(*rows, strict=True)
    layout, order = Layout(enrolled, Circuits(TREE)), ranking(np.array(asked_w))
    carried_w = np.zeros(len(rows))
    carried_w[order] = layout.carried_w(order, np.array(asked_w)[order], room_w)
    assert (carried_w <= asked_w).all()
    assert (load_w(enrolled, carried_w) <= np.maximum(room_w, 0) + len(rows)).all()
    if (load_w(enrolled, np.array(asked_w)) <= room_w).all():
        assert carried_w.tolist() == list(asked_w)


def test_everyone_is_lowered_to_six_amps_before_the_least_urgent_is_paused():
    layout = Layout([Charger(name, 16) for name in "abc"], Circuits(Limit()))

    def amps(room_a):
        room_w = np.array([[room_a * 230, np.inf, np.inf, np.inf]])
        precedence = reviewed(layout, np.array([1, 3, 2]), room_w)
        return (
            targets_w(layout.max_w, precedence, layout, 0 * layout.max_w, room_w) // 230
        ).tolist()

    assert [amps(room_a) for room_a in (40, 30, 18, 17, 5)] == [
        [8, 16, 16], [6, 16, 8], [6, 6, 6], [0, 11, 6], [0, 0, 0],
    ]  # fmt: skip
