"""The board's half of `auto`, on CPython and MicroPython, and the model's copy of it."""

import itertools
import json
import random
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_common import auto, habits, messages
from lowtide_common.auto import STEP_S, STEPS, Planner
from lowtide_common.rule import MAX_W
from lowtide_hil.rig import micropython
from lowtide_hil.study.planners import Cars, Planners

HOUR_S = 3600
VALLEY = [4000] * 16 + [1000] * 8 + [4000] * (STEPS - 24)  # Quiet from hour 4 to hour 6.


def terms(levels=VALLEY, floor_w=0, unit_w=25, fleet=1000, blur=50, stake=2000):
    return struct.pack(auto.TERMS + f"{STEPS}H", floor_w, unit_w, fleet, blur, stake, *levels)


def call(terms, time_s=0, slot_s=900):
    return messages.Call(0, 0, 0, 1, 1, 0, time_s, slot_s, 0, 0, 0, messages.AUTO, terms)


def bid(planner=None, offer=None, **changes):
    car = {"need_wh": 7000, "power_w": 7000, "left_s": 10 * HOUR_S, "charging": False}
    car |= {"priority": 0, "private": False, "stated": True} | changes
    return (planner or Planner()).threshold_w(call(offer or terms()), **car)


def random_chances(draw):
    return [1024, *sorted(draw.choices(range(1, 1025), k=draw.randrange(60)), reverse=True)]


def random_slots(seed, slot_s, stated):
    """Slots of (terms, time_s, cars), with each car as (need_wh, power_w, left_s, ...)."""
    draw = random.Random(seed)
    powers_w = [draw.choice([1380, 1920, 7200, 22000, 350_000]) for _ in range(12)]
    time_s = draw.randrange(10**8)
    for _ in range(6):
        top = draw.choice([0, 30, auto.MAX_LEVEL])
        fields = [draw.randrange(-(10**6), 10**6), draw.choice([8, 40, 5000])]
        fields += [
            int(10 ** draw.uniform(0, 8)),
            int(4096 ** draw.random()) - 1,
            draw.randrange(32768),
        ]
        cars = [
            [
                int(10 ** draw.uniform(0, 5)),
                power_w,
                int(10 ** draw.uniform(2, 6)) - 300,
                draw.random() < 0.5,
                draw.randint(-8, 8),
                [] if stated else sorted(draw.choices(range(300), k=draw.randint(1, STEPS))),
                random_chances(draw) if draw.random() < 0.5 else [],
            ]
            for power_w in powers_w
        ]
        yield terms([draw.randint(0, top) for _ in range(STEPS)], *fields), time_s, cars
        time_s += slot_s


def answer(planner, call, car, private):
    threshold_w = planner.threshold_w(call, *car[:5], private, not car[5], *car[5:])
    return [threshold_w, planner.bid_w(car[1]), list(planner.plan())]


@pytest.mark.parametrize("slot_s", [2, 300, 900, 3600])
@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("stated", [False, True])
def test_model_equals_the_board_to_the_watt_and_the_byte(slot_s, private, stated):
    for seed in range(4):
        boards, planners = [Planner() for _ in range(12)], Planners(12, slot_s, private)
        for offer, time_s, cars in random_slots(seed, slot_s, stated):
            *columns, risks, chances = zip(*cars, strict=True)
            table = np.array([each + [0] * (STEPS - len(each)) for each in chances], np.int16)
            columns = map(np.array, [range(12), *columns, [stated] * 12])
            bidders = Cars(*columns, None if stated else risks, table)
            found = zip(*planners.bid(offer, time_s, bidders), strict=True)
            for board, car, (threshold_w, bid_w, shares) in zip(boards, cars, found, strict=True):
                plan = struct.pack(auto.PLAN, car[1]) + bytes(map(int, shares)).rstrip(b"\0")
                expected = [threshold_w, min(bid_w, car[1]), [] if private else list(plan)]
                assert answer(board, call(offer, time_s, slot_s), car, private) == expected


ON_MICROPYTHON = """
import json, sys
sys.path.append(sys.argv[1])
from lowtide_common import auto, habits, messages
slots, stays = json.load(open(sys.argv[2]))
planners, found = [auto.Planner() for _ in range(12)], []
for terms, time_s, cars in slots:
    call = messages.Call(0, 0, 0, 1, 1, 0, time_s, 900, 0, 0, 0, 2, bytes(terms))
    for planner, car in zip(planners, cars):
        args = car[:5] + [False, not car[5]] + car[5:]
        threshold_w = planner.threshold_w(call, *args)
        found.append([threshold_w, planner.bid_w(car[1]), list(planner.plan())])
chances = habits.chances(habits.needs(stays, 2083), 2083, 500, 1800)
print(json.dumps([found, list(habits.risks(stays, 60000, 70000)), list(chances)]))
"""


@pytest.mark.parametrize("stated", [False, True])
def test_micropython_gives_the_same_answers(tmp_path, stated):
    slots = [(list(offer), *rest) for offer, *rest in random_slots(1, 900, stated)]
    stays = [n for day in range(12) for n in (day * 87000 - 10**6, 9000 * day, 500 * day)]
    (tmp_path / "main.py").write_text(ON_MICROPYTHON)
    (tmp_path / "input.json").write_text(json.dumps([slots, stays]))
    arguments = [tmp_path / "main.py", Path(auto.__file__).parents[1], tmp_path / "input.json"]
    printed = subprocess.check_output([*micropython.command(), *arguments])
    planners = [Planner() for _ in range(12)]
    expected = [
        answer(planner, call(bytes(offer), time_s), car, False)
        for offer, time_s, cars in slots
        for planner, car in zip(planners, cars, strict=True)
    ]
    assert json.loads(printed) == [
        expected,
        list(habits.risks(stays, 60000, 70000)),
        list(habits.chances(habits.needs(stays, 2083), 2083, 500, 1800)),
    ]


def test_car_waits_for_the_valley_and_plans_its_need_there():
    planner = Planner()
    assert 25_000 < bid(planner) < 35_000
    assert planner.plan() == struct.pack(auto.PLAN, 7000) + bytes(16) + planner.plan()[-8:]
    assert sum(planner.plan()[4:]) / 255 * 7000 / 4 == pytest.approx(7000, rel=0.02)


def test_need_priority_charging_and_risk_each_raise_the_threshold():
    assert bid(need_wh=21_000) > 90_000
    assert bid(priority=-1) < bid() < bid(priority=1)
    assert bid() < bid(charging=True)
    assert bid(stated=False) < bid(stated=False, risks=range(0, 400, 10))


@given(
    st.lists(st.integers(0, 4000), min_size=1, max_size=8),
    st.lists(st.integers(1, 1024), max_size=8),
)
def test_unknown_need_is_bid_at_the_cost_of_waiting_as_a_full_search_finds_it(lows, chances):
    chances, top = [1024, *sorted(chances, reverse=True)], 6000

    def most_saved(chances):
        later = [top - low for low in lows[1:]]
        return max(
            sum(chance * gain >> 10 for chance, gain in zip(chances, chosen, strict=False))
            for count in range(len(later) + 1)
            for chosen in itertools.combinations(later, count)
        )

    assert auto._hedge(lows, 1, top, chances) == top + most_saved(chances[1:]) - most_saved(chances)


def test_car_without_slack_outbids_any_car_with_slack():
    highest = terms([auto.MAX_LEVEL] * STEPS, floor_w=MAX_W, unit_w=100_000)
    with_slack_w = bid(offer=highest, priority=8, charging=True)
    guessing_w = bid(left_s=-5, priority=-8, stated=False)
    assert with_slack_w < guessing_w < bid(left_s=HOUR_S, priority=-8) < MAX_W


@pytest.mark.parametrize(
    ("left_s", "need_wh", "bid_w"),
    [
        (5 * HOUR_S, 34_825, 6300),  # 90 s of slack is a tenth of a slot.
        (5 * HOUR_S, 33_600, 5250),
        (5 * HOUR_S, 35_000, 7000),
        (4 * HOUR_S, 27_825, 7000),  # The last slot is no quieter than this one.
    ],
)
def test_last_slack_is_spent_before_a_quieter_last_slot(left_s, need_wh, bid_w):
    planner = Planner()
    bid(planner, left_s=left_s, need_wh=need_wh)
    assert planner.bid_w(7000) == bid_w


def test_repeating_a_call_changes_nothing():
    planner = Planner()
    bid(planner, terms([2000] * STEPS))
    later, car = call(terms(), time_s=STEP_S), [7000, 7000, 9 * HOUR_S, False, 0, []]
    assert answer(planner, later, car, False) == answer(planner, later, car, False)


@given(
    st.binary(max_size=20) | st.binary(min_size=400, max_size=410),
    st.lists(st.integers(0, 2**31 - 1), min_size=2, max_size=2),
    st.integers(-(10**6), 10**7),
)
def test_any_terms_give_a_threshold_in_range_or_a_value_error(offer, times_s, left_s):
    planner = Planner()
    for time_s in times_s:
        try:
            threshold_w, bid_w, plan = answer(
                planner, call(offer, time_s), [9000, 7000, left_s, True, 8, []], False
            )
        except ValueError:
            assert len(offer) < 400 or offer[4:8] == bytes(4)
        else:
            assert abs(threshold_w) <= MAX_W and 5250 <= bid_w <= 7000 and len(plan) <= 196
