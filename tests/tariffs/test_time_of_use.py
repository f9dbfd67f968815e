import pytest

from lowtide_aggregator.control.tariff import Capacity
from tests.support.price_services import at

TIME_OF_USE = """
[tariff]
price = 0.30
[tariff.period.winter]
months = "nov-mar"
days = "Mon-Fri"
hours = "07-09, 17:00-19:30"
fee = 0.25
[tariff.period.night]
days = "mon-fri"
hours = "22:00-08:00"
price = 0
"""


def test_site_without_the_table_has_no_tariff(config_of):
    assert config_of("").tariff is None


def test_vat_is_on_the_price_and_the_surcharge_but_not_on_export(book_of):
    book = book_of("[tariff]\nprice = 0.2\nsurcharge = 0.1\nvat_percent = 19\nexport_price = 0.08")
    buy, sell, published = book.quote(at("2026-01-05 12:00"), 2)
    assert buy == pytest.approx([0.357, 0.357])
    assert (sell.tolist(), published.tolist()) == ([0.08, 0.08], [True, True])


@pytest.mark.parametrize(
    ("time", "price"),
    [
        ("2026-01-05 00:00", 0),  # A Monday: the day is the time's own, not the span's first.
        ("2026-01-05 06:59", 0),
        ("2026-01-05 07:00", 0.55),  # The first period wins.
        ("2026-01-05 19:15", 0.55),
        ("2026-01-05 19:30", 0.30),
        ("2026-01-09 23:45", 0),
        ("2026-01-10 00:00", 0.30),
        ("2026-03-31 17:00", 0.55),
        ("2026-04-01 07:45", 0),
        ("2026-04-01 17:00", 0.30),
    ],
)
def test_periods_follow_the_sites_clock(book_of, time, price):
    assert book_of(TIME_OF_USE).quote(at(time), 1).buy == pytest.approx([price])


@pytest.mark.parametrize(("day", "cheap"), [("2026-03-29", 20), ("2026-10-25", 28)])
def test_night_is_an_hour_shorter_or_longer_when_the_clock_changes(book_of, day, cheap):
    book = book_of('[tariff]\nprice = 2\n[tariff.period.night]\nhours = "0-6"\nprice = 1')
    assert book.quote(at(day), 40).buy.tolist() == [1] * cheap + [2] * (40 - cheap)


def test_capacity_alone_has_no_prices(book_of):
    book = book_of(
        '[tariff.capacity]\nwindow_minutes = 60\ntop = 3\ndifferent_days = true\nhours = "06-20"\n'
        'days = "mon-fri"\nmonths = "nov-mar"\nfloor_kw = 1\nsteps = [[2, 130], [5.5, 210]]\n'
        "departures_may_raise = false"
    )
    assert book.quote(at("2026-01-05"), 4) is None
    assert book.config.control_capacity == Capacity(
        3600, 3, True, {11, 12, 1, 2, 3}, {0, 1, 2, 3, 4}, set(range(6, 20)),
        1000, 0, ((2000, 130), (5500, 210)), False,
    )  # fmt: skip
