from dataclasses import replace

import numpy as np
import pytest

from lowtide_hil.study import Options, Outcome, model
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.counterparts import counterparts
from lowtide_hil.study.measures import measure
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.report.wording import knowledge, result
from tests.support.small_scenarios import hourly

STAY = (0, 2, 6, 7)


def said(stays, delivered_kwh, before_kw=122.2, after_kw=84.4):
    scenario = hourly([0, 0], *stays)
    outcome = Outcome(np.zeros(2), np.array(delivered_kwh) * 1e3, np.ones(len(stays), int))
    found = measure(scenario, outcome)
    return result(scenario, replace(found, peak_kw=after_kw), replace(found, peak_kw=before_kw))


@pytest.mark.parametrize(
    ("before_kw", "after_kw", "words"),
    [
        (122.2, 84.4, "fell from 122 to 84 kW"),
        (7.6, 7.4, "fell from 7.6 to 7.4 kW"),
        (122.21, 122.19, "stayed at 122.2 kW"),
        (1200, 1300, "rose from 1,200 to 1,300 kW"),
    ],
)
def test_peak_is_said_to_fall_only_when_it_does(before_kw, after_kw, words):
    assert said([STAY], [6], before_kw, after_kw) == f"the peak {words}, and every car was full."


@pytest.mark.parametrize(
    ("stays", "delivered_kwh", "words"),
    [
        ([], [], "and no car needed a charge"),
        ([(0, 2, 0, 7)], [0], "and no car needed a charge"),
        ([(0, 9, 6, 7)], [1], "and no car that needed a charge left before the run ended"),
        ([STAY, (0, 9, 6, 7)], [6, 1], "and every car that left was full"),
        ([STAY, (0, 2, 20, 7)], [6, 14], "and every car was as full as its stay allowed"),
        ([STAY], [5], "but 1 of 1 session ended short (none by over 2 kWh)"),
        ([STAY] * 3, [6, 5, 1], "but 2 of 3 sessions ended short (1 by over 2 kWh)"),
    ],
)
def test_cars_are_called_full_only_when_they_are(stays, delivered_kwh, words):
    assert said(stays, delivered_kwh) == f"the peak fell from 122 to 84 kW, {words}."


def test_knowledge_counts_the_boards_with_a_soc_and_spells_out_the_week():
    scenario = replace(hourly([0, 0], *[STAY] * 3), without_soc=frozenset({"c0", "c2", "absent"}))
    options = Options(departures_known=False, ready_by=(*[420] * 5, None, 570))
    soc, departures, _ = knowledge(scenario, options)
    assert soc.startswith("1 of 3 boards read")
    assert departures.endswith(": 07:00 from Monday to Friday, 09:30 on Sunday.")


@pytest.fixture
def runs(monkeypatch):
    """For each run of the model: whether every board had a SoC."""
    seen, run = [], model.run

    def watched(scenario, options):
        seen.append(options.soc_known and not scenario.without_soc)
        return run(scenario, options)

    monkeypatch.setattr(model, "run", watched)
    return seen


@pytest.mark.parametrize(
    ("options", "without_soc", "wanted"),
    [
        (Options(), (), [False]),
        (Options(soc_known=False), (), [True]),
        (Options(), ("c0",), [True, False]),
        (Options("uncontrolled"), (), []),
    ],
)
def test_model_runs_the_cases_that_the_run_is_not(runs, options, without_soc, wanted):
    scenario = replace(hourly([0, 0], STAY, STAY), without_soc=frozenset(without_soc))
    assert list(counterparts(scenario, options)) == runs == wanted


def test_counterpart_has_read_what_the_runs_gateway_had():
    day, options = neighbourhood(10, 5, 1), Options(soc_known=False)
    cold, warm = (counterparts(day, options, [*day.base_w] * days)[True] for days in (0, 3))
    assert measure(day, warm).variance_kw2 < measure(day, cold).variance_kw2
    assert warm.ev_w.sum() / 4 == pytest.approx(day.stays.need_wh.sum(), rel=0.001)


def test_constants_are_calibrated_with_every_soc_known(runs):
    day = neighbourhood(6, 3, 1)
    without = replace(day, without_soc=frozenset({"car-1"}))
    found = with_constants(without, Options("paper", soc_known=False))
    assert set(runs) == {True}
    assert found == replace(with_constants(day, Options("paper")), soc_known=False)
