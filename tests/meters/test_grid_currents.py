"""A meter's currents on each grid."""

import cmath
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.meters.currents import Mounting
from lowtide_aggregator.meters.sample import Sample
from tests.support.meters import Watched

# Each line's voltage to the star point, with 230 V between lines.
LINES_V = [cmath.rect(230 / math.sqrt(3), -2 * math.pi * n / 3) for n in range(3)]
NO_NEUTRAL = Mounting(230, "no-neutral")
LOADS_A = st.tuples(*[st.integers(0, 40)] * 3)  # Between lines 1 and 2, 2 and 3, and 3 and 1.


def line_currents(loads_a):
    between = [amps * (LINES_V[n] - LINES_V[(n + 1) % 3]) / 230 for n, amps in enumerate(loads_a)]
    return [between[n] - between[n - 1] for n in range(3)]


@given(LOADS_A)
def test_currents_from_powers_are_never_low_without_a_neutral(loads_a):
    true = line_currents(loads_a)
    phase_w = [(volts * amps.conjugate()).real for volts, amps in zip(LINES_V, true, strict=True)]
    found = NO_NEUTRAL.currents(Sample(sum(phase_w), phase_w))
    for amps, truth in zip(found, true, strict=True):
        assert abs(truth) - 1e-6 <= amps <= 1.16 * abs(truth) + 1e-6


@given(LOADS_A)
def test_line_that_a_three_wire_meter_leaves_out_is_never_low(loads_a):
    first, second, third = map(abs, line_currents(loads_a))
    found = NO_NEUTRAL.currents(Sample(230 * sum(loads_a), [], [first, 0, third]))
    # With two lines at 0, the same current shows on the line that is measured.
    assert (found[1] if first and third else max(found)) >= second - 1e-6


@pytest.mark.parametrize(
    ("grid", "keys", "phase_w", "phase_a"),
    [
        ("split-phase", {}, [4440, 3840], (37, 32, 0)),
        ("split-phase", {}, [2400], None),
        ("split-phase", {"phases": [2]}, [2400], (0, 20, 0)),
        ("no-neutral", {}, [1840, 1840, 0], (16, 16, 0)),
        ("no-neutral", {}, [1840, 1840], (16, 16, 0)),
        ("no-neutral", {}, [3680], None),
        ("no-neutral", {"phases": [1]}, [3680], None),
        ("no-neutral", {"phases": [1, 3]}, [3680], (16, 0, 16)),
        ("no-neutral", {}, [-1150, -1150, -1150], (-5, -5, -5)),
        ("three-phase", {}, [3680], None),
        ("three-phase", {}, [3680, 230], None),
        ("three-phase", {"phases": [2]}, [3680], (0, 16, 0)),
        ("three-phase", {"phases": [1, 3]}, [3680], None),
        ("three-phase", {"phases": [1, 3]}, [3680, 230], (16, 0, 1)),
        ("three-phase", {"phases": [2, 3, 1]}, [230, 460, 690], (3, 1, 2)),
        ("three-phase", {"phases": [2]}, [230, 460, 690], (2, 1, 3)),
    ],
)
def test_meter_derives_currents_as_its_grid_has_them(grid, keys, phase_w, phase_a):
    volts = 120 if grid == "split-phase" else 230
    with Watched(volts, grid, kind="tasmota", topic="m", **keys) as watched:
        watched.meter.on_message("m", json.dumps({"ENERGY": {"Power": phase_w}}).encode(), False)
        assert watched.reading().phase_a == pytest.approx(phase_a)


@pytest.mark.parametrize(
    ("total_w", "given_a", "signed_a"),
    [
        (-5000, (7, 7, 6), (-7, -7, -6)),
        (-3220, (6, 10, 10), (6, -10, -10)),  # A car on L1, under solar power on all three.
        (-5750, (5, 30, 0), (5, -30, 0)),
        (-2300, (10, 10, 10), (10, 10, 10)),  # Any one of them may be the one that imports.
        (460, (22, 10, 10), (22, 10, 10)),
        (-100, (20, 0, 0), (20, 0, 0)),  # The total is from before the oven.
    ],
)
def test_total_gives_unsigned_currents_a_sign_only_where_it_settles_it(total_w, given_a, signed_a):
    assert Mounting(230).currents(Sample(total_w, [], given_a)) == signed_a


PHASE = st.tuples(st.floats(-40, 40), st.floats(0.7, 1), st.floats(207, 253))


@given(st.tuples(PHASE, PHASE, PHASE), st.booleans())
def test_phase_that_imports_is_never_taken_for_export(phases, whole_amps):
    total_w = sum(amps * power_factor * volts for amps, power_factor, volts in phases)
    given_a = [abs(amps) // 1 if whole_amps else abs(amps) for amps, _, _ in phases]
    found = Mounting(230).currents(Sample(total_w, [], given_a, whole_amps))
    assert all(amps >= 0 for amps, true in zip(found, phases, strict=True) if true[0] > 0)


@given(LOADS_A, st.integers(0, 60), st.booleans())
def test_line_that_imports_is_never_taken_for_export_without_a_neutral(loads_a, solar_a, has_l2):
    loads_a = (loads_a[0] - solar_a, *loads_a[1:])
    true = line_currents(loads_a)
    given_a = [abs(true[0]), abs(true[1]) if has_l2 else None, abs(true[2])]
    found = NO_NEUTRAL.currents(Sample(230 * sum(loads_a), [], given_a))
    for amps, volts, truth in zip(found, LINES_V, true, strict=True):
        assert amps >= 0 or math.cos(cmath.phase(truth / volts)) < 0.7


def test_current_that_is_nearly_all_reactive_gives_no_room():
    assert Mounting(230).currents(Sample(-1380, [-460] * 3, [90] * 3)) == pytest.approx(
        [84.3] * 3, 0.01
    )


def test_whole_amps_rise_by_at_most_the_dropped_fraction_without_a_neutral():
    assert NO_NEUTRAL.currents(Sample(7968, [2656] * 3, [20] * 3, whole_amps=True)) == (21,) * 3
