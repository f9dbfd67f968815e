import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_aggregator.control.policy import Auto
from lowtide_aggregator.control.policy.plans import sum_plans, trim_plan
from lowtide_common import auto
from lowtide_common.rule import MAX_W

DAY_S = 86400


def plan(power_w, *shares):
    return struct.pack(auto.PLAN, power_w) + bytes(shares)


def wave_w(time_s):
    return round(50_000 + 20_000 * np.sin(2 * np.pi * time_s / DAY_S))


def play(policy, times_s, load_w=wave_w, plans=(), won_w=(0, 0)):
    for time_s in times_s:
        terms = policy.open(time_s, time_s, load_w(time_s), None)
        policy.close(plans, *won_w)
    return terms


def prices_w(terms):
    floor_w, unit_w, *_ = struct.unpack_from(auto.TERMS, terms)
    return floor_w + unit_w * np.frombuffer(terms, ">u2", offset=auto.TERMS_BYTES).astype(int)


def added_w(plans):
    """What a slot's plans add to the next slot's outlook."""
    policy = Auto(900)
    play(policy, [0, 900], lambda _: 0, plans)
    return policy.outlook_w()


@pytest.mark.parametrize("slot_s", [300, 900, 3600])
def test_daily_shape_is_learned_at_any_slot_length(slot_s):
    policy = Auto(slot_s)
    terms = play(policy, range(0, 2 * DAY_S + 1, slot_s))
    coming_w = [wave_w(step * policy.step_s // slot_s * slot_s) for step in range(auto.STEPS)]
    assert policy.outlook_w() == pytest.approx(coming_w, abs=2000)
    assert prices_w(terms) == pytest.approx(policy.outlook_w(), abs=10)


def test_weekend_is_foreseen_on_friday():
    policy = Auto(3600)
    play(policy, range(0, 26 * DAY_S, 3600), lambda s: 80_000 if s // DAY_S % 7 < 5 else 20_000)
    assert policy.outlook_w()[12:190].max() < 35_000


def test_usual_cars_are_expected_before_they_arrive():
    policy = Auto(900)
    for step in range(3 * 96 + 1):
        play(policy, [step * 900], lambda _: 0, won_w=(7000 * (40 <= step % 96 < 60), 0))
    assert policy.outlook_w()[[20, 50, 80]] == pytest.approx([0, 7000, 0])


def test_days_before_the_first_car_do_not_teach_that_none_come():
    policy = Auto(900)
    for step in range(23 * 96 + 1):
        won_w = 7000 * (step >= 20 * 96 and 40 <= step % 96 < 60)
        play(policy, [step * 900], lambda _: 0, won_w=(won_w, 0))
    assert policy.outlook_w()[50] > 5000


def test_steps_near_the_limit_are_priced_above_their_load():
    policy = Auto(900)
    play(policy, range(0, DAY_S, 900))
    extra_w = prices_w(policy.open(DAY_S, DAY_S, 50_000, 60_000)) - policy.outlook_w()
    assert extra_w[24] > 10_000 and abs(extra_w[72]) < 20


def test_plans_enter_the_next_outlook_and_a_site_speaks_for_its_boards():
    plans = [plan(7000, 0, 255, 255), plan(3000, 0, 0, 255, 51)]
    assert added_w(plans)[:4] == pytest.approx([7000, 10_000, 600, 0])
    assert added_w([sum_plans(plans)]) == pytest.approx(added_w(plans), abs=20)
    assert sum_plans([]) == sum_plans([b"", b"x"]) == b""


def test_lying_board_counts_for_one_charger():
    honest, lie = [plan(7000, 0, 255)] * 3, plan(2**32 - 1, *[255] * auto.STEPS)
    assert (added_w([*honest, lie]) - added_w(honest)).max() == pytest.approx(22_000)
    assert trim_plan(lie, 7000) == plan(7000, *[255] * auto.STEPS)
    assert trim_plan(honest[0], 7360) == honest[0]


def test_large_site_is_believed_once_it_has_drawn_that_much():
    policy = Auto(900)
    policy.open(0, 0, 0, None)
    policy.close([plan(500_000, 0, 0, 102), plan(7000, 255)], 250_000, 0)
    policy.open(60, 60, 0, None)
    assert policy.outlook_w()[2] == pytest.approx(200_000)


SLOTS = st.tuples(
    st.integers(0, 5000) | st.integers(0, 2**31 - 1),
    st.integers(-(2**40), 2**40),
    st.none() | st.integers(0, 10**6),
    st.lists(st.binary(max_size=200), max_size=4),
)


@settings(max_examples=40)
@given(st.lists(SLOTS, max_size=5))
def test_any_plans_loads_and_clock_jumps_leave_the_terms_in_range(slots):
    policy = Auto(900)
    for time_s, base_w, limit_w, plans in slots:
        terms = policy.open(time_s, time_s - 3600, base_w, limit_w)
        policy.close(plans, 7000, 0)
        assert len(terms) == 400 and np.isfinite(policy.outlook_w()).all()
        assert abs(prices_w(terms)).max() < 1.001 * MAX_W


def test_outlook_survives_downtime():
    policy = Auto(900)
    play(policy, [*range(0, DAY_S, 900), 30 * DAY_S], plans=[plan(7000)])
    assert policy.outlook_w()[[24, 72]] == pytest.approx([70_000, 30_000], abs=1000)


def test_restored_policy_goes_on_exactly_as_the_original():
    def rough_w(time_s):
        return wave_w(time_s) + time_s * 7919 % 9001

    cars = {"plans": [plan(7000, 9, 200, 31)], "won_w": (5000, 2000)}
    original, restored = Auto(600), Auto(600)
    play(original, range(0, 2 * DAY_S, 600), rough_w, **cars)
    restored.restore(original.dump())
    later_s = range(2 * DAY_S, 3 * DAY_S, 600)
    assert play(restored, later_s, rough_w, **cars) == play(original, later_s, rough_w, **cars)
    assert restored.dump() == original.dump()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda _: b"", "damaged"),
        (lambda data: data[:-8], "damaged"),
        (lambda data: data[:500] + b"\x7f" + data[501:], "damaged"),
        (lambda data: b"\x02" + data[1:], "format 2"),
        (lambda _: Auto(300).dump(), "slots of 300 s"),
    ],
)
def test_unusable_dump_is_refused_and_changes_nothing(spoil, message):
    policy = Auto(900)
    play(policy, [0, 900])
    before = policy.dump()
    with pytest.raises(ValueError, match=message):
        policy.restore(spoil(Auto(900).dump()))
    assert policy.dump() == before
