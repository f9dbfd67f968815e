import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from lowtide_hil.study import Options, optimum, read_scenario, simulate, yardsticks
from lowtide_hil.study.measures import measure, total_kw
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.optimum import solve
from lowtide_hil.study.policies import forecast_w
from tests.support.qp import general_total_kw
from tests.support.small_scenarios import hourly


@st.composite
def fleets(draw):
    base_kw = draw(st.lists(st.integers(-30, 60), min_size=2, max_size=24))
    stays = []
    for _ in range(draw(st.integers(1, 12))):
        first = draw(st.integers(0, len(base_kw) - 1))
        end = draw(st.integers(first + 1, len(base_kw)))
        kw = draw(st.sampled_from([2, 7, 22]))
        stays += [(first, end, draw(st.integers(0, kw * (end - first))), kw)] * draw(
            st.integers(1, 2)
        )
    return hourly(base_kw, *stays)


def test_a_car_fills_the_valley_to_one_level_within_its_power():
    best = solve(hourly([9, 4, 0, 5], (0, 4, 9, 4)), traced=[0])
    assert best.ev_w == approx([0, 3000, 4000, 2000], abs=1)
    assert best.traces[0] == approx([9000, 9000, 6000, 2000], abs=1)
    assert best.starts.tolist() == [1]


@settings(max_examples=60)
@given(fleets())
def test_optimum_serves_every_car_and_agrees_with_a_general_solver(scenario):
    best = solve(scenario, traced=range(len(scenario.sessions)))
    assert best.duality_gap <= 1e-4
    general_kw, _ = general_total_kw(scenario)
    assert total_kw(scenario, best).var() == approx(general_kw.var(), rel=1e-4, abs=1e-4)

    stays, ev_w = scenario.stays, np.zeros(scenario.slots)
    for car, need_wh in best.traces.items():
        drawn_w = -np.diff(need_wh, append=0)
        assert drawn_w.min() >= -1e-3 and drawn_w.max() <= stays.power_w[car] + 1e-3
        ev_w[stays.first[car] : stays.end[car]] += drawn_w
    assert best.ev_w == approx(ev_w, abs=1e-3)
    assert best.delivered_wh == approx(stays.need_wh, abs=1e-3)


@settings(max_examples=30)
@given(fleets())
def test_theorem_1_least_squares_and_least_variance_give_the_same_load(scenario):
    squares_kw, _ = general_total_kw(scenario)
    variance_kw, _ = general_total_kw(scenario, less_mean=True)
    assert squares_kw == approx(variance_kw, abs=0.02)


def test_certificate_is_honest_when_the_descent_is_cut_short(monkeypatch):
    scenario = neighbourhood(homes=40, cars=30, days=1)
    true_kw2 = general_total_kw(scenario)[0].var()
    monkeypatch.setattr(optimum, "MAX_SWEEPS", 1)
    monkeypatch.setattr(optimum, "MAX_BATCHES", 1)
    rough = solve(scenario)
    rough_kw2 = total_kw(scenario, rough).var()
    assert rough_kw2 > 1.01 * true_kw2
    assert rough_kw2 * (1 - rough.duality_gap) <= true_kw2 * (1 + 1e-6)


@settings(max_examples=30)
@given(fleets(), st.integers(1, 70))
def test_under_a_limit_no_schedule_delivers_more(scenario, limit_kw):
    best, stays = solve(scenario, limit_kw * 1000), scenario.stays
    room_w = (limit_kw * 1000 - scenario.base_w).clip(0)
    assert (best.ev_w <= room_w + 1e-6).all()

    cars = range(len(stays.first))
    car, slot = np.array([(c, s) for c in cars for s in range(stays.first[c], stays.end[c])]).T
    sums = np.vstack([car == np.c_[cars], slot == np.c_[: scenario.slots]])
    bounds = [(0, stays.power_w[each]) for each in car]
    most = linprog(-np.ones(len(car)), sums, np.r_[stays.need_wh, room_w], bounds=bounds)
    assert best.delivered_wh.sum() == approx(-most.fun, rel=2e-3, abs=20)


def test_session_that_outlasts_the_run_owes_its_share():
    best = solve(hourly([5, 0], (0, 8, 12, 7), (5, 9, 4, 7)), traced=[0, 1])
    assert best.delivered_wh == approx([3000, 0], abs=1)
    assert best.ev_w == approx([0, 3000], abs=1)


def test_no_cars_leave_the_base_load_alone():
    assert solve(hourly([1, 2, 3])).ev_w.tolist() == [0, 0, 0]


def test_day_of_2416_cars_is_certified():
    assert solve(neighbourhood(2684, 2416, 1)).duality_gap <= 1e-4


@pytest.mark.parametrize("case", ["garage", "garage-solar", "workplace"])
def test_shared_cases_are_certified(shared, case):
    folder = shared / "cases" / case
    assert solve(read_scenario(folder / "base.csv", folder / "sessions.csv")).duality_gap <= 1e-4


def test_forecast_errs_by_up_to_a_tenth_and_pays_for_it_in_variance():
    scenario = neighbourhood(60, 30, 2)
    assert 0.08 < np.abs(forecast_w(scenario) / scenario.base_w - 1).max() <= 0.1
    planned = measure(scenario, simulate(scenario, Options("forecast")))
    assert planned.energy_delivered == approx(1)
    assert planned.variance_kw2 > 1.01 * measure(scenario, solve(scenario)).variance_kw2


def test_forecast_keeps_to_the_limit_on_the_true_base_load():
    scenario = neighbourhood(60, 60, 1)
    planned = simulate(scenario, Options("forecast", limit_w=115_000))
    assert total_kw(scenario, planned).max() == approx(115)


def test_a_few_cars_on_a_large_feeder_still_get_their_optimum():
    scenario = neighbourhood(homes=5000, cars=8, days=1)
    assert total_kw(scenario, solve(scenario)) == approx(general_total_kw(scenario)[0], abs=0.5)
    marks = yardsticks(scenario)
    assert marks.score(marks.optimum).gap_closed == 1
