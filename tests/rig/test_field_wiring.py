"""Sites that are not wired as they are enrolled, and meters that hide things."""

from dataclasses import replace

import pytest

from lowtide_hil.rig import Auto, Battery, Car, Charger, Circuit, Limit, Meter, Reading, Wiring
from tests.support.sites import (
    add_charging,
    advance_until,
    evening,
    excess_s,
    in_process_rig,
    live,
    watch,
)

THREE = (1, 2, 3)
BLIND = {"charger": {"kind": "contact", "pin": 14, "plug_pin": None}}


def found(site, seat=0):
    return site.coordinator.monitor.survey.found[seat]


def test_wrong_phase_is_under_the_limit_within_a_minute_and_is_learned(make_rig):
    site = make_rig(limit=Limit(phase_a=25))
    site.base_a = (2, 14, 2)
    board = site.add_board("a", Wiring(phases=(2,)))
    site.advance(10)
    board.plug(Car(50_000, 7360))
    assert 0 < excess_s(site, 25, 60) < 15
    assert (board.charger.offered_a, found(site).phases) == (11, (2,))


@pytest.mark.parametrize("meter", [(1, 0), (10, 5)], ids=["quick", "slow"])
@pytest.mark.parametrize("wired", [(2,), THREE], ids=str)
def test_one_wrong_charger_is_found_among_equals_that_start_together(meter, wired):
    site = in_process_rig(limit=Limit(phase_a=50))
    site.base_a, site.meter = (2, 40, 2), Meter(*meter)
    boards = [
        site.add_board(Charger(n, 16), Wiring(w))
        for n, w in zip("abc", [(1,), wired, (1,)], strict=True)
    ]
    site.advance(40)
    for board in boards:
        board.plug(Car(50_000, 11_040))
    assert 0 < excess_s(site, 50, 900) <= 60
    assert [found(site, seat).phases for seat in range(3)] == [(1,), wired, (1,)]
    assert [board.charger.offered_a for board in boards] == [16, 10, 16]


def test_excess_ends_even_if_the_base_load_is_too_restless_to_learn_anything():
    site = in_process_rig(limit=Limit(phase_a=25))
    site.add_board("a", Wiring(phases=(2,))).plug(Car(50_000, 7360))
    site.coordinator.monitor.survey.learn = lambda seen: False
    site.base_a = (2, 22, 2)
    assert 0 < excess_s(site, 25, 100) <= 30
    assert excess_s(site, 25, 3500) <= 5 * 30  # It is tried again, ever more rarely.


def test_forgotten_circuit_is_learned_from_that_circuits_meter():
    site = in_process_rig(limit=Limit(phase_a=63, circuits=(Circuit("shed", None, 16, "", True),)))
    board = site.add_board("a", Wiring(circuit="shed"))
    site.advance(10)
    board.plug(Car(50_000, 7360))
    site.advance(60)
    assert site.reading(circuit="shed").phase_a[0] <= 16
    advance_until(site, lambda: board.charger.offered_a == 16, 120)
    assert found(site).circuit == "shed"


@pytest.mark.parametrize("total_only", [False, True])
@pytest.mark.parametrize("phases", [1, 2])
def test_car_with_fewer_phases_gets_the_energy_that_was_wished(make_rig, phases, total_only):
    site = make_rig()
    site.base_w, site.meter = 500, Meter(1, 0, total_only)
    board = site.add_board(Charger("a", 16, phases=THREE), soc=None)
    site.advance(5)
    car = board.plug(Car(40_000, 11_040, phases=phases))
    board.wish(energy_wh=400)
    advance_until(site, lambda: car.stops, 1200, step_s=8)
    assert 400 <= car.delivered_ws / 3600 <= 415
    assert site.coordinator.roster.energy_wh[0] == pytest.approx(car.delivered_ws / 3600, abs=10)


def test_stated_phases_correct_the_energy_where_there_is_no_meter_but_make_no_room():
    site = in_process_rig(limit=Limit(phase_a=16), meter_includes_chargers=None)
    board = site.add_board(Charger("a", 16, phases=THREE), soc=None)
    other = add_charging(site, "b", phases=(2,))
    car = board.plug(Car(40_000, 11_040, phases=1))
    board.wish(energy_wh=500, car_phases=1, now=True)
    site.advance(60)
    assert board.charger.offered_a + other.charger.offered_a == 16
    site.advance(1200, step_s=4)
    assert 500 <= car.delivered_ws / 3600 <= 505


def test_one_phase_car_on_three_phases_is_full_by_morning_on_the_second_night_too():
    site = evening(in_process_rig, 18)
    board = site.add_board(Charger("a", 16, phases=THREE), soc=None)
    board.wish(ready_by=[7 * 60] * 7)
    for _ in range(2):
        car = board.plug(Car(38_000, 11_040, phases=1))
        live(site, 13)
        assert car.need_ws == 0
        board.unplug()
        live(site, 11, step_s=900)


def test_phases_that_a_car_does_not_use_neither_stop_it_nor_become_room_when_it_leaves():
    site = in_process_rig(limit=Limit(phase_a=25))
    site.base_a, site.meter = (5, 5, 5), Meter(10, 0)
    first = site.add_board(Charger("a", 16, phases=THREE))
    second = add_charging(site, "b", phases=(2,))
    car = first.plug(Car(40_000, 11_040, phases=1))
    site.advance(400, step_s=5)
    assert (first.charger.offered_a, second.charger.offered_a) == (16, 20)
    site.base_a = (5, 5, 30)
    site.advance(200, step_s=5)
    assert (first.charger.offered_a, car.stops) == (16, 0)
    site.base_a = (5, 5, 5)
    first.unplug()
    assert excess_s(site, 25, 90) == 0


@pytest.mark.parametrize(
    ("overdraw", "ammeter", "volts"),
    [(1.1, 1, 230), (1.2, 1, 230), (1.2, 0.85, 230), (1, 1.15, 230), (1, 0.8, 230), (1, 1, 250)],
)
def test_meter_settles_just_under_the_limit_whatever_the_car_or_the_ammeter(
    overdraw, ammeter, volts
):
    site = in_process_rig(limit=Limit(5750))
    site.base_w, site.volts = 460, volts
    site.add_board("a", Wiring(ammeter=ammeter)).plug(Car(50_000, 9000, overdraw=overdraw))
    site.advance(200)
    totals_w = watch(site, 400)
    assert 5750 - 600 < min(totals_w) <= max(totals_w) <= 5750


@pytest.mark.parametrize("meter", [(1, 0), (10, 5)], ids=["quick", "slow"])
def test_cars_charge_beside_a_home_battery_and_after_it_is_empty(meter):
    site = in_process_rig(limit=Limit(17_000))
    site.base_w, site.meter, site.battery = 500, Meter(*meter), Battery(10_000, 1000)
    site.advance(60)
    boards = [add_charging(site, name, max_a=16) for name in "ab"]
    site.advance(1200, step_s=5)
    assert not site.battery.stored_wh
    assert [(each.draw_w, each.charger.car.stops) for each in boards] == [(3680, 0)] * 2


def test_meter_that_does_not_include_the_chargers_after_all_makes_no_room():
    site = in_process_rig(limit=Limit(12_000))
    site.base_w = 4000
    site.meter = lambda _: replace(site.reading(False), total_w=4000 + site.now_s % 7)
    site.advance(20)
    for name in "abc":
        add_charging(site, name)
    site.advance(60)
    assert 12_000 - 500 < max(watch(site, 600, step_s=2)) <= 12_000


@pytest.mark.parametrize("factor", [-1, 0.001])
@pytest.mark.parametrize("fallback_a", [0, 6])
def test_verdict_on_a_meter_ends_by_itself_however_long_it_was_wrong(factor, fallback_a):
    site = in_process_rig(limit=Limit(20_000))
    site.base_w = 3000
    site.meter = lambda true: Reading(true.total_w * factor)
    site.advance(10)
    boards = [add_charging(site, name, fallback_a=fallback_a) for name in "ab"]
    site.advance(60)
    # A trial adds one small step to the fallbacks.
    assert max(watch(site, 3 * 3600, step_s=8)) <= 3000 + 2 * fallback_a * 230 + 7 * 230
    assert max(each.charger.car.stops for each in boards) < 10
    site.meter = lambda true: true
    advance_until(site, lambda: site.reading().total_w == 3000 + 2 * 7360, 3 * 3600, step_s=8)


def test_signal_and_pauses_hold_while_the_meter_is_lost():
    site = in_process_rig(limit=Limit(20_000))
    site.base_w = 1000
    boards = [add_charging(site, f"bay-{n}", fallback_a=6) for n in range(8)]
    site.coordinator.roster.pause(0)
    site.coordinator.supply.lower_limit(3000, 900)
    site.advance(60)
    site.meter = lambda true: None
    assert max(watch(site, 800, step_s=4)) <= 3000
    site.advance(500, step_s=4)
    assert [board.draw_w for board in boards] == [0, *[1380] * 7]


def test_boards_that_have_never_run_reserve_only_their_fallback(make_rig):
    site = make_rig(limit=Limit(11_000))
    for name in "ab":
        site.add_board(Charger(name, phases=THREE)).cut_power()
    board = add_charging(site, "c")
    site.advance(40, step_s=2)
    assert board.draw_w == 7360


def test_bay_that_may_be_empty_gets_only_what_known_cars_leave(make_rig):
    site = make_rig(Auto(900), limit=Limit(7400), meter_includes_chargers=None)
    bay = site.add_board(Charger("bay", modulates=False), soc=None, min_off_s=0, **BLIND)
    site.advance(20)
    assert bay.charger.is_enabled
    board = add_charging(site, "due", Car(1900, 7360))
    board.wish(ready_at=site.time_s + 1000)
    site.advance(20)
    assert (board.draw_w, bay.charger.is_enabled) == (7360, False)
    advance_until(site, lambda: bay.charger.is_enabled, 1500, step_s=8)


def test_room_that_a_closed_contact_hides_is_found_again_with_one_stop():
    site = in_process_rig(limit=Limit(8000))
    site.base_w = 4000
    site.advance(5)
    first = add_charging(site, "first", max_a=16, modulates=False, fallback_a=0, priority=1)
    site.advance(120, step_s=4)
    site.base_w = 300
    second = add_charging(site, "second", max_a=16, modulates=False, fallback_a=0)
    site.advance(500, step_s=4)
    assert (first.draw_w, second.draw_w) == (3680, 0)
    advance_until(site, lambda: first.draw_w and second.draw_w, 600, step_s=4)
    site.advance(3600, step_s=8)
    assert (first.charger.car.stops, second.charger.car.stops) == (1, 0)


def test_draw_that_is_only_assumed_never_becomes_room():
    site = in_process_rig(limit=Limit(8000))
    site.base_w = 2000
    site.advance(5)
    bay = site.add_board(Charger("bay", 16, modulates=False), soc=None)
    idle = bay.plug(Car(50_000, 3680, stops_at_pct=1))
    add_charging(site, "other")
    site.advance(300)
    idle.stops_at_pct = 100
    assert max(watch(site, 60)) == pytest.approx(8000, abs=230) and bay.draw_w == 3680
    assert site.reading().total_w <= 8000


def test_lost_call_does_not_stop_a_car(make_rig):
    site = make_rig(Auto(900), limit=Limit(11_000))
    board = add_charging(site, "a")
    board.wish(now=True)
    site.advance(896, step_s=8)
    board.tap.meddler = lambda topic, payload: () if topic == "lowtide/call" else (0,)
    assert set(watch(site, 40)) == {7360}
    assert site.coordinator.market.bid_w[0] == 7360


@pytest.mark.parametrize(
    ("limit", "draw_w"),
    [
        (Limit(None, 40, 120, "split-phase"), 240 * 40),
        (Limit(None, 40, 230, "no-neutral"), 230 * 40),
    ],
    ids=lambda each: getattr(each, "grid", ""),
)
def test_two_line_chargers_share_a_fuse_on_other_grids(limit, draw_w):
    site = in_process_rig(limit=limit)
    for name in "ab":
        site.add_board(name).plug(Car(50_000, 8000))
    assert excess_s(site, 40, 120) == 0
    assert site.reading().total_w == pytest.approx(draw_w)


def test_nested_circuits_each_hold_on_one_gateway():
    circuits = (Circuit("garage", None, 25), Circuit("carport", 3000, None, "garage"))
    site = in_process_rig(limit=Limit(phase_a=50, circuits=circuits))
    boards = [
        add_charging(site, each or "house", circuit=each) for each in ("carport", "garage", "")
    ]
    site.boards[0].wish(now=True)
    site.advance(60)
    carport, garage, house = (board.charger.offered_a for board in boards)
    assert (carport, carport + garage + house) == (13, 50) and 6 <= garage <= 12
