import numpy as np
import pytest
from pytest import approx

from lowtide_aggregator.errors import InputError
from lowtide_hil.study import Options, Outcome, simulate, yardsticks
from lowtide_hil.study.measures import gap_closed, left_short, measure, scored_slots
from lowtide_hil.study.neighbourhood import neighbourhood
from tests.support.small_scenarios import hourly


def outcome(ev_kw, delivered_kwh=(), starts=()):
    return Outcome(np.array(ev_kw) * 1e3, np.array(delivered_kwh) * 1e3, np.array(starts))


def test_only_sessions_that_end_in_the_run_and_need_energy_are_judged():
    scenario = hourly([1, 3], (0, 2, 4, 7), (0, 2, 6, 7), (1, 9, 20, 7), (0, 1, 0, 7))
    result = outcome([4, 6], [4, 3, 3, 0], [1, 2, 1, 0])
    assert vars(measure(scenario, result)) == approx(
        dict(peak_kw=9, variance_kw2=4, energy_delivered=0.7, mean_starts=1.5, sessions_short=1)
        | dict(sessions_short_over_2_kwh=1)
    )
    assert left_short(scenario, result).tolist() == [1]


def test_a_session_is_counted_apart_only_when_it_lacks_over_2_kwh():
    scenario = hourly([1, 3], *[(0, 2, 6, 7)] * 3)
    found = measure(scenario, outcome([4, 6], [4, 3.999, 6], [1, 1, 1]))
    assert (found.sessions_short, found.sessions_short_over_2_kwh) == (2, 1)


def test_gap_closed_leaves_out_the_first_14_and_the_last_2_days():
    scenario = hourly([0] * 24 * 17)
    swing = np.tile([0.0, 2.0], 12 * 17)
    ours = np.full(24 * 17, 99.0)
    ours[24 * 14 : 24 * 15] = 2 * swing[:24]
    closed = gap_closed(scenario, outcome(ours), outcome(3 * swing), outcome(swing))
    assert closed == approx((9 - 4) / (9 - 1))


def test_a_short_run_is_scored_whole():
    assert scored_slots(hourly([0] * 24 * 16)) == slice(0, 24 * 16)


def test_no_gap_is_reported_when_cars_have_no_choice():
    marks = yardsticks(hourly([1, 5, 2], (0, 2, 14, 7)))
    assert marks.score(marks.uncontrolled).gap_closed is None


def test_an_unknown_policy_is_refused_with_the_choices():
    with pytest.raises(InputError, match="'best'.*optimum"):
        simulate(hourly([1]), Options("best"))


def test_neighbourhood_has_the_papers_homes_and_drivers():
    scenario = neighbourhood(homes=100, cars=2000, days=1, base_scale=0.7)
    assert scenario.base_w.mean() == approx(100 * 1300 * 0.7, rel=1e-4)
    assert 17 <= 12 + scenario.base_w.argmax() / 4 <= 20
    hours = np.array(
        [
            [(time - scenario.start).total_seconds() / 3600 for time in (s.arrival, s.departure)]
            for s in scenario.sessions
        ]
    )
    assert (hours.mean(axis=0) + 12) % 24 == approx([17, 7], abs=0.15)
    assert hours.std(axis=0) == approx([2, 1], abs=0.1)
    assert scenario.sessions[0].kwh * 0.9 == approx(8.75, abs=0.001)
    assert scenario.stays.complete.all()


def test_a_longer_neighbourhood_begins_like_a_shorter_one():
    assert neighbourhood(9, 5, 3, seed=4).sessions[:5] == neighbourhood(9, 5, 1, seed=4).sessions


def test_a_curve_from_midnight_keeps_its_hours():
    curve = np.ones(96)
    curve[4 * 3] = 5
    scenario = neighbourhood(10, 0, 1, curve=curve)
    assert scenario.time(int(scenario.base_w.argmax())).hour == 3
