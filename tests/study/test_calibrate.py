from dataclasses import replace

import pytest

from lowtide_hil.study import Options, simulate, yardsticks
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.measures import measure
from lowtide_hil.study.neighbourhood import neighbourhood
from tests.support.small_scenarios import hourly


@pytest.mark.parametrize("base_scale", [0.7, 1, 1.4])
def test_calibrated_constants_deliver_the_energy_and_fill_the_valley(base_scale):
    scenario = neighbourhood(60, 30, 1, base_scale=base_scale)
    score = yardsticks(scenario).score(simulate(scenario, Options("paper")))
    assert score.energy_delivered >= 0.999
    assert score.gap_closed > 0.7


def test_a_lower_offset_would_leave_cars_short():
    scenario = neighbourhood(60, 30, 1)
    found = with_constants(scenario, Options("paper"))
    lower = replace(found, offset_kwh=0.97 * found.offset_kwh)
    assert measure(scenario, simulate(scenario, lower)).energy_delivered < 0.999


def test_constants_that_are_given_are_kept():
    scenario = neighbourhood(6, 3, 1)
    for options in (Options("auto"), Options("paper", beta=1, offset_kwh=2)):
        assert with_constants(scenario, options) is options
    assert with_constants(scenario, Options("paper", beta=0.5)).beta == 0.5


def test_under_a_tight_limit_it_delivers_what_the_limit_allows():
    scenario = neighbourhood(40, 40, 1)
    paper, greedy = (
        measure(scenario, simulate(scenario, Options(policy, limit_w=60_000)))
        for policy in ("paper", "uncontrolled")
    )
    assert 0.999 * greedy.energy_delivered <= paper.energy_delivered < 0.99


@pytest.mark.parametrize("base_kw", [[0, 0, 0], [-90, -20, -50], [4e5, 1e5, 3e5]])
@pytest.mark.parametrize("stays", [[], [(0, 3, 9, 7), (1, 3, 0.01, 7)]])
def test_odd_sites_get_constants_that_boards_accept(base_kw, stays):
    scenario = hourly(base_kw, *stays)
    assert measure(scenario, simulate(scenario, Options("paper"))).energy_delivered >= 0.999
