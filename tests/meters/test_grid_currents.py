"""A meter's currents on split phase, and with no neutral."""

import cmath
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.meters.currents import phase_currents
from tests.support.meters import Watched

# Each line's voltage to the star point, with 230 V between lines.
LINES_V = [cmath.rect(230 / math.sqrt(3), -2 * math.pi * n / 3) for n in range(3)]
LOADS_A = st.tuples(*[st.integers(0, 40)] * 3)  # Between lines 1 and 2, 2 and 3, and 3 and 1.


def line_currents(loads_a):
    between = [amps * (LINES_V[n] - LINES_V[(n + 1) % 3]) / 230 for n, amps in enumerate(loads_a)]
    return [between[n] - between[n - 1] for n in range(3)]


@given(LOADS_A)
def test_currents_from_powers_are_never_low_without_a_neutral(loads_a):
    true = line_currents(loads_a)
    phase_w = [(volts * amps.conjugate()).real for volts, amps in zip(LINES_V, true, strict=True)]
    found = phase_currents(sum(phase_w), phase_w, [], False, 230, "no-neutral")
    for amps, truth in zip(found, true, strict=True):
        assert abs(truth) - 1e-6 <= amps <= 1.16 * abs(truth) + 1e-6


@given(LOADS_A)
def test_line_that_a_three_wire_meter_leaves_out_is_never_low(loads_a):
    first, second, third = map(abs, line_currents(loads_a))
    found = phase_currents(230 * sum(loads_a), [], [first, 0, third], False, 230, "no-neutral")
    # With two lines at 0, the same current shows on the line that is measured.
    assert (found[1] if first and third else max(found)) >= second - 1e-6


@pytest.mark.parametrize(
    ("grid", "volts", "phase_w", "phase_a"),
    [
        ("split-phase", 120, [4440, 3840], (37, 32, 0)),
        ("split-phase", 120, [2400], (20, 20, 0)),
        ("no-neutral", 230, [1840, 1840, 0], (16, 16, 0)),
        ("no-neutral", 230, [3680], (16, 16, 0)),
        ("no-neutral", 230, [-1150, -1150, -1150], (-5, -5, -5)),
        ("three-phase", 230, [3680], (16, 0, 0)),
    ],
)
def test_meter_derives_currents_as_its_grid_has_them(grid, volts, phase_w, phase_a):
    with Watched(volts, grid, kind="tasmota", topic="m") as watched:
        watched.meter.on_message("m", json.dumps({"ENERGY": {"Power": phase_w}}).encode(), False)
        assert watched.reading().phase_a == pytest.approx(phase_a)


def test_whole_amps_rise_by_at_most_the_dropped_fraction_without_a_neutral():
    assert phase_currents(7968, [2656] * 3, [20] * 3, True, 230, "no-neutral") == [21] * 3
