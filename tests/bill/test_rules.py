"""Estimated prices, a month's peaks, and clearing beside a surplus."""

import random
from collections import defaultdict
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.policy.pricing import Markup, Pricing
from lowtide_aggregator.control.tariff import Capacity, Peaks, Prices, estimated

OSLO = ZoneInfo("Europe/Oslo")
NORWAY = Capacity(3600, 3, True, steps=((2000, 130), (5000, 200), (10_000, 350), (15_000, 500)))


def at(day, hour=0, month=1, zone=OSLO):
    return int(datetime(2025, month, day, hour, tzinfo=zone).timestamp())


def peaks_of(capacity, *hours):
    peaks = Peaks(capacity, OSLO)
    for day, hour, total_w in hours:
        peaks.note(at(day, hour), 3600, total_w, 0)
    return peaks


@pytest.mark.parametrize(("month", "day"), [(3, 30), (10, 26)])
def test_estimate_follows_the_clock_over_a_day_of_92_or_100_quarters(month, day):
    def hour(unix_s):
        return datetime.fromtimestamp(unix_s, OSLO).hour - 3  # Negative, and zero.

    first_s = at(day - 1, 23, month)
    known = {each: hour(each) for each in range(first_s - 5 * 86400, first_s + 3600, 900)}
    price, published = estimated(known, first_s, 192, OSLO)
    assert price == pytest.approx([hour(first_s + 900 * step) for step in range(192)])
    assert published.tolist() == [True] * 4 + [False] * 188


def test_prices_that_are_weeks_old_give_no_estimate():
    assert estimated({at(1): 0.1}, at(16), 192, OSLO) is None
    assert (estimated({at(1): 0.1}, at(14), 192, OSLO)[0] == pytest.approx(0.1)) is True


@pytest.mark.parametrize("seed", range(12))
def test_billed_peak_is_the_mean_of_the_highest_windows_that_count(seed):
    draw = random.Random(seed)
    zone = draw.choice([OSLO, ZoneInfo("Asia/Kolkata")])
    hours, top = frozenset(range(draw.choice([0, 6]), 20)), draw.randint(1, 3)
    capacity = Capacity(draw.choice([900, 3600]), top, seed % 2, hours=hours, price=1)
    peaks, energy_ws, now_s = Peaks(capacity, zone), defaultdict(float), at(29, 0, 3, zone)
    while now_s < at(4, 23, 4, zone):
        minutes, total_w = draw.choice([1, 5, 7, 90]), draw.uniform(-3000, 9000)
        peaks.note(now_s, 60 * minutes, total_w, 0)
        peaks.note(now_s, 30, 99_000, 0)  # Time that is noted twice counts once.
        for _ in range(minutes):
            time = datetime.fromtimestamp(now_s, zone)
            if time.month == 4 and time.hour in hours:
                window = (3600 * time.hour + 60 * time.minute) // capacity.window_s
                energy_ws[time.day, window] += 60 * max(total_w, 0)
            now_s += 60
    groups = defaultdict(list)
    for (day, window), each in energy_ws.items():
        groups[day if capacity.different_days else (day, window)].append(each / capacity.window_s)
    assert peaks.billed_w(now_s) == pytest.approx(np.mean(sorted(map(max, groups.values()))[-top:]))


def test_paid_peak_is_free_until_the_month_ends():
    peaks = peaks_of(Capacity(floor_w=2500, price=3.5), (3, 18, 6000))
    assert peaks.free_w(at(31)).tolist() == [6000] * 96 + [2500] * 96
    assert (peaks.cost(at(31)), peaks.cost(at(1, month=2))) == (21, 8.75)


def test_step_is_free_to_its_end_and_so_is_a_day_that_has_had_its_peak():
    peaks = peaks_of(NORWAY, (3, 18, 7000), (3, 19, 6500), (4, 18, 2000))
    assert (peaks.billed_w(at(5)), peaks.cost(at(5))) == (3000, 200)
    assert peaks.free_w(at(5))[0] == 4000  # (7 + 4 + 4) / 3 = 5
    assert peaks.free_w(at(3, 23))[:5].tolist() == [7000] * 4 + [4000]
    assert np.isinf(peaks_of(NORWAY, *((day, 1, 11_000) for day in (1, 2, 3))).free_w(at(5))).all()


def test_hours_that_do_not_count_are_free():
    sweden = Capacity(3600, weekdays=frozenset(range(5)), hours=frozenset(range(6, 20)), price=5)
    free_w = peaks_of(sweden, (2, 3, 9000), (2, 7, 3000)).free_w(at(3))  # A Friday.
    assert free_w.tolist() == [np.inf] * 24 + [3000] * 56 + [np.inf] * 112


def test_peak_that_the_base_load_reaches_daily_is_free_from_the_first_of_the_month():
    peaks = Peaks(Capacity(price=4), OSLO)
    for day in range(20, 32):
        peaks.note(at(day, 18), 900, 90_000, 80_000 if day == 25 else 50_000)
    assert peaks.free_w(at(1, month=2))[0] == 50_000


def test_window_is_a_budget_of_energy():
    peaks = Peaks(Capacity(price=4), UTC)
    peaks.note(0, 300, 6000, 0)
    assert (peaks.allowance_w(300, 4000), peaks.allowance_w(900, 4000)) == (3000, 4000)


def test_clock_that_is_set_back_does_not_stop_the_count():
    peaks = peaks_of(Capacity(price=4), (20, 0, 1000), (3, 0, 5000))
    assert peaks.billed_w(at(4)) == 5000


@given(
    st.lists(st.tuples(st.integers(-90_000, 900_000), st.integers(1, 11_000)), max_size=12),
    st.integers(-40_000, 40_000),
    st.integers(0, 400_000),
    st.integers(0, 400_000),
)
def test_bids_above_the_reference_are_worth_their_price_and_those_below_are_not(
    bids, base_w, export_w, more_w
):
    threshold_w, power_w = np.array(bids, np.int64).reshape(-1, 2).T
    markup = Markup(export_w, export_w + more_w, top_w=500_000)
    auction = Auction(base_w, None, 11_000 * len(bids), len(bids), markup=markup)
    auction.resolve(np.arange(len(bids)), threshold_w, power_w)

    def cost_w(cars):
        total_w = base_w + power_w[cars].sum()
        return total_w + export_w + more_w * (total_w > 0 or base_w >= 0)

    won = threshold_w > auction.reference_w
    assert (threshold_w[won] >= cost_w(won)).all()
    assert (threshold_w[~won] < cost_w(threshold_w >= auction.reference_w)).all()


def test_markup_needs_no_unit_and_knows_of_export_only_where_there_is_a_surplus():
    def markup_w(buy, sell, base_w):
        prices = Prices(buy, np.full(192, sell), np.ones(192, bool))
        return Pricing(prices, base_w, 10_000).expected_w(base_w, 1000)

    buy, base_w = np.repeat([0.2, 0.3], 96), np.full(192, 500.0)
    assert markup_w(buy, 0, base_w) == pytest.approx(np.repeat([0, 15_000], 96))
    assert markup_w(100 * buy - 25, 0, base_w) == pytest.approx(markup_w(buy, 0, base_w))
    base_w[-1] = -5000
    assert markup_w(buy, 0.1, base_w)[[0, -2, -1]] == pytest.approx([15_000, 30_000, 0])
    assert not markup_w(0 * buy, 0.1, base_w).any()
