from array import array

from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_common import habits
from lowtide_common.auto import STEP_S, STEPS

HOUR_S, DAY_S = 3600, 86400
BIN_WH = 2000


def flat(stays):
    return array("i", [number for stay in stays for number in stay])


def daily(hour, hours, days=20):
    return flat([day * DAY_S + hour * HOUR_S, hours * HOUR_S, 8000] for day in range(days))


def hours_left(stays, arrived_hour, now_hour=None):
    arrived_s, now_s = (
        30 * DAY_S + each * HOUR_S for each in (arrived_hour, now_hour or arrived_hour)
    )
    return habits.time_left_s(habits.risks(stays, arrived_s, now_s), now_s) / HOUR_S


def test_commuter_is_full_before_the_usual_departure():
    assert 11 < hours_left(daily(18, 13), 18) < 13


def test_stays_that_began_at_this_time_of_day_count_most():
    stays = daily(18, 13) + daily(11, 2)
    assert hours_left(stays, 11) < 2 and hours_left(stays, 18) > 10


def test_new_board_charges_at_once_and_trusts_few_stays_little():
    assert hours_left([], 22) <= 0.25
    assert hours_left(daily(9, 9, days=1), 9) < hours_left(daily(9, 9), 9) - 2


def test_car_that_outstays_every_habit_is_soon_due():
    assert 0 < hours_left(daily(18, 13), 18, now_hour=36) < 8


def test_only_the_latest_stays_are_kept():
    stays = flat([])
    for day in range(100):
        stays = habits.with_stay(stays, day * DAY_S, HOUR_S, day)
    assert list(stays[2::3]) == list(range(100 - habits.KEPT, 100))


def test_standing_time_ends_the_plan_and_habits_count_before_it():
    arrived_s = 30 * DAY_S + 18 * HOUR_S
    left_s, is_standing, risks = habits.horizon(daily(18, 13), arrived_s, arrived_s, 13 * HOUR_S)
    assert (left_s, is_standing) == (13 * HOUR_S, True) and risks[13 * 4 - 1] < 0.04 * 1024
    left_s, is_standing, _ = habits.horizon(daily(18, 3), arrived_s, arrived_s, 13 * HOUR_S)
    assert left_s < 3 * HOUR_S and not is_standing


def needs(*used_kwh):
    return habits.needs(flat([0, HOUR_S, kwh * 1000] for kwh in used_kwh), BIN_WH)


def test_likely_need_follows_past_sessions_and_ignores_empty_ones():
    assert needs(0, 0, 8, 9) == needs(8, 9)
    assert 8000 <= habits.likely_wh(needs(*[8] * 20), BIN_WH, 0) <= 12_000
    assert 30_000 <= habits.likely_wh(needs(*[30] * 20), BIN_WH, 0) <= 36_000
    assert 2000 <= habits.likely_wh(needs(*[30] * 20), BIN_WH, 28_000) <= 10_000


def test_shared_charger_expects_larger_needs_than_it_has_seen():
    steady, mixed = (
        habits.chances(needs(*each * 10), BIN_WH, 0, 2000) for each in ([15, 15], [5, 25])
    )
    assert mixed[22] > 5 * steady[22] > 0


@given(st.lists(st.integers(0, 2000), max_size=40), st.integers(0, 80_000), st.integers(1, 100_000))
def test_chances_begin_certain_and_only_fall(used_kwh, delivered_wh, step_wh):
    chances = list(habits.chances(needs(*used_kwh), BIN_WH, delivered_wh, step_wh))
    assert bool(chances) == (delivered_wh + step_wh // 2 < habits.BINS * BIN_WH)
    assert chances[:1] in ([], [1024]) and chances == sorted(chances, reverse=True)
    assert len(chances) <= STEPS and 0 not in chances


TIMES_S = st.integers(-(10**7), 10**7)


@settings(max_examples=40)
@given(st.lists(st.tuples(TIMES_S, TIMES_S, st.just(0)), max_size=40), TIMES_S, TIMES_S)
def test_risk_starts_at_nothing_and_only_grows(stays, arrived_s, now_s):
    risks = list(habits.risks(flat(stays), arrived_s, now_s))
    assert risks[0] == 0 and risks == sorted(risks) and risks[-1] < 512
    assert 0 < habits.time_left_s(risks, now_s) <= STEPS * STEP_S
