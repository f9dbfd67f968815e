from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_aggregator.control.policy import Paper
from lowtide_aggregator.errors import InputError
from lowtide_common import rule
from lowtide_hil.study import model
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import EFFICIENCY_PCT
from tests.support.small_scenarios import hourly

PAPER = Options("paper", beta=0.5, offset_kwh=120)


@pytest.mark.parametrize(
    "options",
    [
        Options(),
        Options(private=True, limit_w=30_000),
        Options(departures_known=False),
        Options(soc_known=False),
        Options(soc_known=False, departures_known=False, ready_by=(420,) * 7),
        PAPER,
    ],
)
def test_changing_the_future_changes_no_earlier_decision(options):
    scenario, slot = neighbourhood(15, 8, 2), 96 + 44  # 23:00, with cars plugged in.
    now, hour = scenario.time(slot), timedelta(hours=1)

    def changed(session):
        if session.arrival > now - hour / 4:
            return replace(session, arrival=session.arrival + hour, kwh=3)
        if session.departure > now and not options.departures_known:
            return replace(session, departure=session.departure + 3 * hour)
        return session

    newcomer = replace(scenario.sessions[0], charger="new", arrival=now, departure=now + 5 * hour)
    other = replace(
        scenario,
        base_w=np.append(scenario.base_w[:slot], scenario.base_w[slot:][::-1]),
        sessions=(newcomer, *map(changed, scenario.sessions)),
    )
    first, second = model.run(scenario, options), model.run(other, options)
    assert first.ev_w[:slot].any()
    assert np.array_equal(first.ev_w[:slot], second.ev_w[:slot])
    assert np.array_equal(first.reference_w[:slot], second.reference_w[:slot])
    assert not np.array_equal(first.ev_w[slot:], second.ev_w[slot:])


def test_uncontrolled_car_charges_at_once_until_full():
    outcome = model.run(hourly([5] * 5, (1, 5, 9, 4)), Options("uncontrolled"), traced=[0])
    assert outcome.ev_w.tolist() == [0, 4000, 4000, 1000, 0]
    assert outcome.traces[0].tolist() == [9000, 5000, 1000, 0]
    assert (outcome.delivered_wh[0], outcome.starts[0]) == (9000, 1)


def test_each_pause_forced_by_the_limit_adds_a_start():
    scenario = hourly([0, 10, 0, 10], (0, 4, 12, 4))
    outcome = model.run(scenario, Options("uncontrolled", limit_w=10_000))
    assert outcome.ev_w.tolist() == [4000, 0, 4000, 0]
    assert (outcome.delivered_wh[0], outcome.starts[0]) == (8000, 2)


def test_cars_answer_a_regulation_signal():
    scenario = hourly([20] * 8, (0, 8, 12, 4))
    signal_w = np.array([9000, -9000] * 4)
    ev_w = model.run(scenario, Options(), signal_w=signal_w).ev_w
    assert ev_w[1::2].sum() == 12_000


STAY = st.tuples(
    st.integers(0, 9), st.integers(1, 9), st.integers(1, 60), st.sampled_from([2, 7, 22])
)


@settings(max_examples=30)
@given(
    st.lists(st.integers(-50, 50), min_size=18, max_size=18),
    st.lists(STAY, max_size=4),
    st.none() | st.integers(0, 60_000),
)
def test_limit_always_holds_and_without_one_every_car_leaves_full(base_kw, stays, limit_w):
    scenario = hourly(base_kw, *((first, first + hours, *car) for first, hours, *car in stays))
    outcome = model.run(scenario, Options(limit_w=limit_w))
    assert outcome.ev_w.sum() == pytest.approx(outcome.delivered_wh.sum())
    if limit_w is None:
        assert np.array_equal(outcome.delivered_wh, scenario.stays.need_wh)
    else:
        assert (outcome.ev_w <= np.maximum(limit_w - scenario.base_w, 0)).all()


@given(st.floats(1e-4, 1e4), st.floats(-1e6, 1e6), st.integers(1, 10**6), st.integers(-8, 8))
def test_paper_thresholds_equal_the_boards(beta, offset_kwh, need_wh, priority):
    terms = Paper(beta, offset_kwh, 900).terms
    found_w = model.paper_threshold_w(terms, np.array([need_wh]), np.array([priority]))
    assert found_w[0] == rule.paper_threshold_w(terms, need_wh, EFFICIENCY_PCT, priority)


@pytest.mark.parametrize(("policy", "cure"), [("paper", "--beta"), ("optimum", "use auto")])
def test_policy_that_boards_cannot_run_is_refused(policy, cure):
    with pytest.raises(InputError, match=cure):
        model.make_policy(Options(policy), 900)
