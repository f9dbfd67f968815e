import pytest

from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.openevse import OpenEvse


def enabled(car, **options):
    charger = Contact(**options)
    charger.plug(car)
    assert charger.draw_w == 0
    charger.enable(True)
    return charger


def pause(charger, seconds):
    charger.enable(False)
    drawn_ws = charger.advance(seconds)
    charger.enable(True)
    return drawn_ws


def test_car_draws_the_lesser_of_the_offer_and_its_own_power():
    car = Car(20000, max_w=22000)
    charger = enabled(car, max_a=16, phases=3)
    assert charger.advance(2) == 2 * 11040
    car.max_w = 1150
    assert charger.advance(2) == 2 * 1150


@pytest.mark.parametrize(("need_wh", "soc_ppm"), [(0, 10**6), (0.001, 999984), (99999, 0)])
def test_state_of_charge_rounds_down(need_wh, soc_ppm):
    assert Car(need_wh).soc_ppm == soc_ppm


def test_starts_and_stops_need_time_to_pass_and_filling_is_no_stop():
    car = Car(100)
    charger = enabled(car)
    pause(charger, 5)
    assert (car.starts, car.stops) == (0, 0)
    for pause_s in (0, 1):
        charger.advance(5)
        pause(charger, pause_s)
    charger.advance(900)
    assert (car.starts, car.stops, car.need_ws, charger.contactor_closed) == (2, 1, 0, False)


@pytest.mark.parametrize(("response_s", "drawn_s"), [(4, 4), (20, 6)])
def test_slow_car_is_cut_off_after_six_seconds(response_s, drawn_s):
    charger = enabled(Car(20000, response_s=response_s))
    assert charger.advance(30) == 7200 * (30 - response_s)
    assert pause(charger, 30) == 7200 * drawn_s


def test_car_stops_at_its_own_limit_and_resumes_when_it_is_raised():
    car = Car(20000, battery_wh=45000, stops_at_pct=80)
    charger = enabled(car)
    assert (charger.advance(36000), car.soc_ppm) == (10000 * 3600, 800000)
    car.stops_at_pct = 100
    assert (charger.advance(36000), car.starts, car.stops) == (10000 * 3600, 2, 0)


def test_car_faults_after_too_many_stops():
    car = Car(20000, faults_after_stops=3)
    charger = enabled(car)
    for _ in range(3):
        assert charger.advance(30) and not car.faulted
        pause(charger, 30)
    assert car.faulted and charger.advance(30) == 0


@pytest.mark.parametrize(
    ("wake_needs_s", "interrupted_s", "draw_w"), [(4, 4, 7200), (30, 29, 0), (None, 900, 0)]
)
def test_sleeping_car_needs_the_pilot_interrupted(wake_needs_s, interrupted_s, draw_w):
    evse = OpenEvse()
    evse.plug(Car(20000, sleeps_after_s=600, wake_needs_s=wake_needs_s))
    for command, seconds in ((b"$FS\r", 600), (b"$FE\r", 60), (b"$FD\r", interrupted_s)):
        evse.receive(command)
        assert evse.advance(seconds) == 0
    evse.receive(b"$FE\r")
    assert evse.draw_w == draw_w


@pytest.mark.parametrize(("max_a", "draw_w"), [(7, 0), (8, 8 * 690)])
def test_car_draws_nothing_below_its_minimum(max_a, draw_w):
    assert enabled(Car(20000, min_a=8), max_a=max_a, phases=3).draw_w == draw_w


def test_subclass_may_state_its_own_minimum():
    class Fussy(Car):
        min_a = 8

    assert (Car(1).min_a, Fussy(1).min_a) == (6, 8)


def test_overdraw_ends_at_the_cars_own_power():
    assert [enabled(Car(20000, overdraw=1.1), max_a=a).draw_w for a in (10, 32)] == [2530, 7200]


def test_taper_slows_the_end_of_a_charge_whatever_the_step():
    needs_ws = []
    for step_s in (1, 3600):
        car = Car(15000, battery_wh=45000, taper_from_pct=80)
        charger = enabled(car)
        assert charger.advance(2500) == 2500 * 7200
        for _ in range(3600 // step_s):
            charger.advance(step_s)
        assert 3000 < car.draw_w < 4500
        needs_ws.append(car.need_ws)
        charger.advance(36000)
        assert (car.need_ws, car.starts, car.stops) == (0, 1, 0)
    assert needs_ws[0] == pytest.approx(needs_ws[1], rel=0.01)


@pytest.mark.parametrize(("max_a", "wall_w"), [(32, 5000), (10, 2300)])
def test_preheating_takes_what_is_offered_and_the_rest_from_the_battery(max_a, wall_w):
    car = Car(0)
    charger = enabled(car, max_a=max_a)
    car.preheat(5000, 600)
    assert (charger.advance(600), car.need_ws) == (600 * wall_w, 600 * (5000 - wall_w))
    charger.advance(3600)
    assert (car.delivered_ws, car.need_ws, car.stops) == (600 * 5000, 0, 0)


def test_preheating_with_no_offer_drains_the_battery():
    car = Car(0)
    car.preheat(5000, 600)
    assert (pause(enabled(car), 900), car.need_ws) == (0, 600 * 5000)
