"""Real firmware under a tariff, with real leases and a meter that includes the chargers."""

from datetime import UTC, datetime

import numpy as np
import pytest

from lowtide_aggregator.control.tariff import Capacity, Peaks, Prices, Tariff
from lowtide_common import messages
from lowtide_hil.rig import Auto, Car, Charger, Limit
from tests.support.sites import add_charging, advance_until, in_process_rig, watch

STEP_S = 8
START = datetime(2025, 1, 6, 20, tzinfo=UTC)


def home(tariff, base_w=500, limit=None, **rating):
    site = in_process_rig(Auto(900), tariff=tariff, limit=limit, start=START)
    site.base_w = base_w
    board = site.add_board(Charger("a", **rating), margin_s=0, preheat_s=0)
    site.advance(24, STEP_S)
    return site, board


def flanders(floor_w=2500, **rule):
    return Tariff(peaks=Peaks(Capacity(floor_w=floor_w, price=3.5, **rule), UTC))


def arrive(site, board, need_wh, hours):
    car = board.plug(Car(need_wh, board.rating.max_w))
    board.wish(ready_at=site.time_s + round(hours * 3600), car_w=board.rating.max_w)
    return car


def quarters_w(site, count, base_w=None):
    """The true mean of each clock quarter hour. `base_w` is a function of the second within it."""
    means_w = []
    for _ in range(count):
        energy_ws = 0
        while True:
            if base_w:
                site.base_w = base_w(site.time_s % 900)
            step_s = min(STEP_S, 900 - site.time_s % 900)
            energy_ws += site.reading().total_w * step_s
            site.advance(step_s, step_s)
            if site.time_s % 900 == 0:
                break
        means_w.append(energy_ws / 900)
    return means_w


def test_car_that_fits_under_the_paid_peak_stays_under_it_despite_a_kettle():
    site, board = home(flanders(4000))
    car = arrive(site, board, 4000, 2)
    means_w = quarters_w(site, 8, lambda at_s: 500 + 2000 * (400 < at_s < 580))
    assert max(means_w) <= 4000 and not car.need_ws and car.stops <= 1


def test_departure_raises_the_peak_little_more_than_it_must():
    site, board = home(flanders())
    car = arrive(site, board, 8000, 2)
    means_w = quarters_w(site, 8)
    assert not car.need_ws and car.starts == 1 and max(means_w) <= 1.15 * 4500
    billed_w = site.coordinator.supply.tariff.peaks.billed_w(START.timestamp())
    assert billed_w == pytest.approx(max(means_w), rel=0.01)


def test_operator_can_put_the_peak_before_a_departure_and_the_driver_is_told():
    site, board = home(flanders(departures_may_raise=False))
    car = arrive(site, board, 4000, 1)
    site.advance(160, STEP_S)
    assert site.coordinator.dispatcher.demand.at_risk()[0]
    assert max(quarters_w(site, 4)) <= 2500 and car.delivered_ws > 1600 * 3600
    assert site.coordinator.dispatcher.cap_cause == "peak"


@pytest.mark.parametrize("may_raise", [True, False])
def test_charge_now_passes_the_peak_only_where_departures_may(may_raise):
    site, board = home(flanders(departures_may_raise=may_raise))
    board.wish(now=True)
    board.plug(Car(30_000, 7360))
    site.advance(120, STEP_S)
    assert board.draw_w == (7360 if may_raise else 1840)


def test_board_that_only_keeps_a_new_start_on_does_not_raise_the_peak():
    site, board = home(flanders(4000))
    site.advance(700, STEP_S)
    car = arrive(site, board, 8000, 3)
    advance_until(site, lambda: board.draw_w, 100, STEP_S)
    quarters_w(site, 1)
    site.advance(STEP_S, STEP_S)
    assert site.coordinator.market.level_w[0] >= site.coordinator.market.top_w
    assert max(quarters_w(site, 1)) <= 4000 and car.starts == 1


def test_private_board_that_is_out_of_time_passes_the_peak():
    site, board = home(flanders())
    car = board.plug(Car(3000, 7360))
    board.wish(private=True, ready_at=site.time_s + 1800, car_w=7360)
    quarters_w(site, 2)
    assert not car.need_ws


@pytest.mark.parametrize("is_standing", [True, False])
def test_board_says_whether_its_time_is_only_a_standing_one(is_standing):
    site = in_process_rig(Auto(900), tariff=flanders(4000), start=START)
    board = site.add_board("a", soc=None)
    site.advance(24, STEP_S)
    board.wish(**{"ready_by": [600] * 7} if is_standing else {"ready_at": site.time_s + 14 * 3600})
    board.plug(Car(20_000, 7360))
    site.advance(120, STEP_S)
    assert site.coordinator.roster.needs.has(messages.STANDING)[0] == is_standing


def test_car_has_its_fallback_while_the_meter_is_silent():
    site, board = home(flanders(departures_may_raise=False), limit=Limit(10_000), fallback_a=6)
    site.meter = lambda reading: None
    site.advance(120, STEP_S)
    arrive(site, board, 20_000, 10)
    site.advance(120, STEP_S)
    assert board.draw_w == 6 * 230


def test_peak_below_a_cars_least_current_does_not_keep_it_waiting_for_good():
    site, board = home(flanders(departures_may_raise=False), max_a=16, phases=(1, 2, 3))
    car = board.plug(Car(30_000, 11_040))
    assert max(quarters_w(site, 2)) <= 500 + 4140
    assert (board.draw_w, car.starts) == (4140, 1)


def test_car_takes_a_surplus_that_earns_little_and_no_more():
    def quote(first_s, count):
        return Prices(np.full(count, 0.3), np.full(count, 0.05), np.ones(count, bool))

    site, board = home(Tariff(quote), base_w=-3000)
    car = arrive(site, board, 4500, 2)
    assert max(quarters_w(site, 8)) <= 230 and not car.need_ws and car.starts <= 2


def test_cap_holds_the_chargers_alone_and_a_surplus_comes_on_top():
    site = in_process_rig(limit=Limit(60_000))
    site.base_w = 20_000
    boards = [add_charging(site, name, fallback_a=0) for name in "abc"]

    def drawn_w():
        return sum(board.draw_w for board in boards)

    advance_until(site, lambda: drawn_w() == 3 * 7360, 90, 2)
    site.coordinator.supply.cap_chargers(10_500, site.uptime_s + 400)
    site.advance(8, 2)
    assert max(watch(site, 120, 4)) - 20_000 == drawn_w() == 10_350
    assert all(board.draw_w for board in boards)
    assert site.coordinator.dispatcher.cap_cause == "signal"
    site.base_w = -5000
    advance_until(site, lambda: drawn_w() > 15_000, 150, 2)
    assert max(watch(site, 20, 4)) <= 10_500
    site.base_w = 0
    site.advance(8, 2)
    assert drawn_w() <= 10_500
    advance_until(site, lambda: drawn_w() == 3 * 7360, 300, 4)
