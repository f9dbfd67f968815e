from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_common import habits
from lowtide_common.auto import STEP_S, STEPS

HOUR_S, DAY_S = 3600, 86400


def daily(hour, hours, days=20):
    return [[day * DAY_S + hour * HOUR_S, hours * HOUR_S, 8000] for day in range(days)]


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
    stays = []
    for day in range(100):
        habits.remember(stays, day * DAY_S, HOUR_S, day)
    assert [stay[2] for stay in stays] == list(range(100 - habits.KEPT, 100))


def test_usual_energy_covers_most_sessions_and_ignores_empty_ones():
    stays = [[0, HOUR_S, used_wh] for used_wh in (0, 0, 4000, 9000, 5000, 6000, 40_000)]
    assert habits.usual_wh(stays) == 9000
    assert habits.usual_wh(stays[:4]) == 0


TIMES_S = st.integers(-(10**7), 10**7)


@settings(max_examples=40)
@given(st.lists(st.tuples(TIMES_S, TIMES_S, st.just(0)), max_size=40), TIMES_S, TIMES_S)
def test_risk_starts_at_nothing_and_only_grows(stays, arrived_s, now_s):
    risks = habits.risks(stays, arrived_s, now_s)
    assert risks[0] == 0 and risks == sorted(risks) and risks[-1] < 512
    assert 0 < habits.time_left_s(risks, now_s) <= STEPS * STEP_S
