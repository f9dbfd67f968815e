"""Meter faults that users of other load managers have met, on MicroPython boards."""

from dataclasses import replace

import pytest

from lowtide_aggregator.control.reading import Reading
from lowtide_hil.rig import Car, Limit
from tests.support.sites import add_charging, advance_until, watch


@pytest.fixture
def site(make_rig):
    rig = make_rig(limit=Limit(20000))
    rig.base_w = 3000
    return rig


def fault(site):
    return site.coordinator.supply.fault(site.uptime_s)


def test_silent_meter_holds_cars_to_their_fallback_and_a_pause_still_holds(site):
    charging = add_charging(site, "a", fallback_a=6)
    paused = add_charging(site, "b", fallback_a=8)
    site.coordinator.roster.pause(1)
    site.advance(15)
    assert (charging.draw_w, paused.draw_w) == (7360, 0)
    site.meter = lambda reading: None
    site.advance(60)
    assert (charging.draw_w, paused.draw_w, fault(site)) == (6 * 230, 0, "silent")
    site.meter = lambda reading: reading
    advance_until(site, lambda: charging.draw_w == 7360, 10)


def test_frozen_meter_is_treated_as_lost(site):
    site.advance(10)
    stuck = site.reading()
    site.meter = lambda reading: stuck
    board = add_charging(site, "a", fallback_a=6)
    advance_until(site, lambda: board.draw_w == 7360, 10)
    site.advance(60)
    assert (board.draw_w, fault(site)) == (6 * 230, "frozen")
    site.meter = lambda reading: reading
    advance_until(site, lambda: board.draw_w == 7360, 100)


def test_export_adds_headroom(make_rig):
    site = make_rig(limit=Limit(3000, phase_a=10))
    site.base_w = -5000
    board = add_charging(site, "a", phases=(1, 2, 3), max_a=16)
    assert max(watch(site, 20)) <= 3000
    assert board.draw_w == 11 * 690


def test_reversed_clamp_is_reported_and_the_limit_is_not_trusted_to_it(site):
    site.meter = lambda reading: Reading(-reading.total_w)
    site.advance(10)
    board = add_charging(site, "a", fallback_a=6)
    site.advance(60)
    assert (board.draw_w, fault(site)) == (6 * 230, "reversed")
    late = add_charging(site, "b", fallback_a=6)
    totals_w = watch(site, 900, step_s=4)
    # Each trial of the meter adds 7 A to one car.
    assert set(totals_w[5:]) == {3000 + 12 * 230, 3000 + 19 * 230}
    assert (late.charger.car.stops, fault(site)) == (0, "reversed")


@pytest.mark.parametrize("factor", [0.001, 1000])
def test_wrong_unit_is_implausible(site, factor):
    site.meter = lambda reading: Reading(reading.total_w * factor)
    site.advance(10)
    board = add_charging(site, "a")
    site.advance(60)
    assert (board.draw_w, fault(site)) == (0, "implausible")


@pytest.mark.parametrize("period_s", [1, 5])
def test_late_reading_settles_without_swinging(site, period_s):
    readings = [site.reading()]

    def lagging(reading):
        if site.now_s % period_s:
            return None
        readings.append(reading)
        return readings[-2]

    site.meter = lagging
    for name in "ab":
        add_charging(site, name, Car(50000, 7360, response_s=3))
    site.advance(40)
    site.base_w = 9000
    totals_w = watch(site, 130)
    assert totals_w == sorted(totals_w, reverse=True)
    assert 20000 - 230 < min(totals_w) <= totals_w[14] <= 20000
    assert not fault(site)


def test_one_overloaded_phase_cuts_only_its_own_cars(make_rig):
    site = make_rig(limit=Limit(phase_a=40))
    first, second = (add_charging(site, f"on-{n}", phases=(n,)) for n in (1, 2))
    site.advance(20)

    def with_oven(reading):
        one, two, three = reading.phase_a
        return replace(reading, total_w=reading.total_w + 20 * 230, phase_a=(one + 20, two, three))

    site.meter = with_oven
    site.advance(15)
    assert (first.charger.offered_a, second.charger.offered_a) == (20, 32)
