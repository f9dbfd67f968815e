import sys
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from lowtide_aggregator.errors import InputError
from lowtide_hil.study import Options, Outcome, Scenario, Session, bill_yardsticks, simulate
from lowtide_hil.study import least_bill as module
from lowtide_hil.study.bill import Billing, bill, session_costs
from lowtide_hil.study.least_bill import cheapest_slots, least_bill
from tests.support.small_scenarios import START, hourly

OSLO = ZoneInfo("Europe/Oslo")


def priced(scenario, *by_hour):
    first_s = int(START.timestamp())
    quarters = enumerate(np.repeat(by_hour, 4).tolist())
    return replace(scenario, prices={first_s + 900 * n: price for n, price in quarters})


def drawn(seed, slot_s, slots=8, cars=4):
    """A run across the end of January in Oslo, whose slots need not meet the quarter hours."""
    rng = np.random.default_rng(seed)
    start = datetime(2025, 1, 31, 23, tzinfo=UTC) - timedelta(seconds=slots // 2 * slot_s)
    sessions = []
    for car in range(cars):
        first, end = sorted(rng.choice(slots + 1, 2, replace=False).tolist())
        times = (start + timedelta(seconds=slot * slot_s) for slot in (first, end))
        kw = int(rng.integers(2, 12))
        kwh = rng.uniform(0.1, 0.9) * kw * (end - first) * slot_s / 3600
        sessions.append(Session(f"c{car}", *times, kwh, kw))
    first_s = int(start.timestamp()) // 900 * 900
    prices = {first_s + 900 * n: round(rng.uniform(-0.1, 0.4), 2) for n in range(40)}
    base_w = rng.integers(-8000, 12000, slots)
    return Scenario(start, base_w, tuple(sessions), slot_s, OSLO, prices=prices)


def minutes(scenario):
    """Each minute's slot, quarter hour and month."""
    for minute in range(scenario.slots * scenario.slot_s // 60):
        time = scenario.start + timedelta(minutes=minute)
        quarter = int(time.timestamp()) // 900 * 900
        yield minute * 60 // scenario.slot_s, quarter, time.astimezone(OSLO).month


def billed_by_minute(scenario, options, ev_w):
    energy, quarters, peaks = 0, defaultdict(float), defaultdict(float)
    for slot, quarter, month in minutes(scenario):
        kw = (scenario.base_w[slot] + ev_w[slot]) / 1000
        exports = kw < 0 and options.export_price is not None
        energy += kw / 60 * (options.export_price if exports else scenario.prices[quarter])
        quarters[quarter] += max(kw, 0) / 15
        peaks[month] = max(peaks[month], quarters[quarter])
    return energy + (options.peak_price or 0) * sum(peaks.values())


def by_scipy(scenario, options):
    """The most energy, and then its least bill, trying import and export in every slot."""
    stays, slots, base_kw = scenario.stays, scenario.slots, scenario.base_w / 1000
    present = (stays.first[:, None] <= np.arange(slots)) & (np.arange(slots) < stays.end[:, None])
    bounds = [(0, kw) for kw in (present * stays.power_w[:, None] / 1000).ravel()] + [(0, None)] * 2
    load = np.pad(np.tile(np.eye(slots), len(present)), ((0, 0), (0, 2)))
    kwh = np.pad(np.eye(len(present)).repeat(slots, 1), ((0, 0), (0, 2))) * scenario.slot_s / 3600
    room_kw = np.maximum((options.limit_w or 1e9) / 1000 - base_kw, 0)
    rows, tops = [*kwh, *load], [*stays.need_wh / 1000, *room_kw]
    most_kwh = -linprog(-kwh.sum(0), rows, tops, bounds=bounds).fun
    bills = []
    for imports in product(*([True] if kw >= 0 else [True, False] for kw in base_kw)):
        sign = np.where(imports, -1, 1)
        cost, fixed = np.zeros(len(bounds)), 0
        cost[-2:] = options.peak_price or 0
        peaks, floors = defaultdict(lambda: np.zeros(len(bounds))), defaultdict(float)
        for slot, quarter, month in minutes(scenario):
            buys = imports[slot] or options.export_price is None
            price = scenario.prices[quarter] if buys else options.export_price
            cost, fixed = cost + price * load[slot] / 60, fixed + price * base_kw[slot] / 60
            peaks[quarter] += imports[slot] * load[slot] / 15
            peaks[quarter][month - 3] = -1
            floors[quarter] -= imports[slot] * base_kw[slot] / 15
        found = linprog(
            cost,
            [*rows, -kwh.sum(0), *sign[:, None] * load, *peaks.values()],
            [*tops, 1e-8 - most_kwh, *-sign * base_kw, *floors.values()],
            bounds=bounds,
        )
        if found.success:
            bills.append(found.fun + fixed)
    return most_kwh, min(bills)


@pytest.mark.parametrize("slot_s", [300, 900, 1200, 3600])
@pytest.mark.parametrize(
    "options",
    [
        Options(),
        Options(limit_w=9000),
        Options(peak_price=0.05),
        Options(limit_w=7000, peak_price=4, export_price=-0.1),
        Options(peak_price=0.02, export_price=0.3),
    ],
)
def test_the_least_bill_is_the_one_that_scipy_finds(slot_s, options):
    scenario = drawn([slot_s, options.limit_w or 0], slot_s, slots=6)
    least = least_bill(scenario, options)
    most_kwh, expected = by_scipy(scenario, options)
    total = bill(scenario, options, least).total
    assert total == approx(billed_by_minute(scenario, options, least.ev_w))
    assert least.delivered_wh.sum() / 1000 == approx(most_kwh)
    assert total - least.doubt - 1e-5 <= expected <= total + 1e-5
    assert least.doubt == 0 or options.export_price == 0.3
    if options.limit_w:
        assert (least.ev_w <= np.maximum(options.limit_w - scenario.base_w, 0) + 1e-3).all()


def test_a_bill_has_its_parts():
    scenario = priced(hourly([10, -4, 2], (0, 3, 6, 6)), 0.5, 0.2, -0.1)
    outcome = Outcome(np.array([0.0, 1000, 5000]), np.array([6000.0]), np.array([1]))
    found = bill(scenario, Options(peak_price=3, export_price=0.05), outcome)
    assert (found.energy, found.peaks) == approx((5 - 0.15 - 0.7, 30))
    assert (found.cars, found.peaks_kw) == (approx(0.05 - 0.5), {"2025-01": 10})


def test_a_month_of_export_has_no_peak():
    scenario = hourly([-9, -9], (0, 2, 3, 3))
    assert bill(scenario, Options(peak_price=3), simulate(scenario)).total == 0


def test_each_car_takes_its_cheapest_slots_whatever_the_others_do():
    scenario = priced(hourly([0] * 4, (0, 4, 10, 7), (1, 4, 5, 5)), 0.1, 0.3, 0, 0.2)
    outcome = cheapest_slots(scenario)
    assert (outcome.ev_w.tolist(), outcome.starts.tolist()) == ([3000, 0, 12000, 0], [2, 1])


def test_a_session_that_is_cut_off_owes_its_share_even_at_a_negative_price():
    scenario = priced(hourly([1, 1], (0, 4, 12, 7)), 0.2, -0.1)
    for options in Options(), Options(peak_price=0.01):
        assert least_bill(scenario, options).ev_w == approx([0, 6000])


@pytest.mark.parametrize("policy", ["auto", "optimum"])
def test_the_sessions_costs_add_up_to_the_cars_energy(policy):
    scenario, options = drawn(1, 900), Options(policy, export_price=0.02)
    outcome = simulate(scenario, options, range(4))
    costs = session_costs(scenario, Billing(scenario, options), outcome)
    assert sum(costs.values()) == approx(bill(scenario, options, outcome).cars)


def test_one_price_leaves_no_saving_to_reach():
    marks = bill_yardsticks(priced(hourly([1, 5, 2], (0, 3, 7, 7)), 0.3, 0.3, 0.3), Options())
    assert marks.score(marks.least).saving_reached is None


def test_a_missing_price_is_never_taken_for_zero():
    with pytest.raises(InputError, match="no price for 2025-01-06 02:00"):
        least_bill(priced(hourly([1, 5, 2], (0, 3, 7, 7)), 0, 0), Options())


@pytest.mark.parametrize("cause", ["--days", "highspy"])
def test_without_the_solver_only_cars_that_compete_lack_a_least_bill(monkeypatch, cause):
    if cause == "highspy":
        monkeypatch.setitem(sys.modules, "highspy", None)
    else:
        monkeypatch.setattr(module, "MAX_SOLVED_CELLS", 2)
    scenario = priced(hourly([1, 5, 2], (0, 3, 7, 7)), 0.3, 0.1, 0.2)
    marks = bill_yardsticks(scenario, Options(limit_w=20_000, export_price=0))
    assert marks.least.ev_w.tolist() == [0, 7000, 0]
    marks = bill_yardsticks(scenario, Options(limit_w=10_000))
    assert marks.least is None and cause in marks.unsolved
    assert marks.score(marks.uncontrolled).saving_reached is None
