"""Each service's replies, through real HTTP, into a book."""

import csv
import json
from datetime import datetime

import numpy as np
import pytest

from tests.support.price_services import (
    KEYS,
    TOKEN,
    acknowledgement,
    at,
    midnight,
    period,
    publication,
    series,
    utc,
    wavy,
)

DAY = at("2026-01-05")


@pytest.mark.parametrize("source", KEYS)
@pytest.mark.parametrize(("today", "quarters"), [("2025-10-25", 100), ("2026-03-28", 92)])
def test_a_week_today_and_a_tomorrow_of_odd_length_arrive(
    services, fetching, source, today, quarters
):
    services.truth = wavy(midnight(today, -7), midnight(today, 2))
    book, _, run = fetching(source)
    assert run(at(f"{today} 18:00"), at(f"{today} 18:03")) == ""
    assert book.known == services.truth
    assert len(book.known) == 8 * 96 + quarters
    assert len(services.asked) == (9 if source == "nordpool" else 2)


@pytest.mark.parametrize("source", KEYS)
def test_unpublished_day_is_no_failure(services, fetching, source):
    services.truth = wavy(DAY, at("2026-01-06"))
    book, _, run = fetching(source)
    assert run(at("2026-01-05 12:00"), at("2026-01-05 12:02")) == ""
    assert run(at("2026-01-05 16:58"), at("2026-01-05 16:59")) == ""
    assert book.known == services.truth


def test_recorded_replies_of_energy_charts(services, fetching, shared):
    book, _, run = fetching("energy-charts")
    counts = []
    for path in sorted((shared / "data/prices").glob("energy-charts_*.json")):
        recorded, services.instead = json.loads(path.read_text()), (200, path.read_bytes())
        day = recorded["requested_date"]
        assert run(midnight(day)) == ""
        counts.append(count := (midnight(day, 1) - midnight(day)) // 900)
        prices = book.quote(midnight(day), count)
        expected = np.repeat(recorded["price"], count // len(recorded["price"])) / 1000
        assert prices.published.all() and prices.buy == pytest.approx(expected)
    assert counts == [96, 96, 100, 92, 96]
    assert min(book.known.values()) == -0.49999


def test_real_prices_survive_a_restart_and_guide_the_estimate(services, fetching, shared):
    with open(shared / "data/prices/de-lu-day-ahead.csv") as file:
        real = {
            int(datetime.fromisoformat(row["start_utc"]).timestamp()): float(row["eur_per_mwh"])
            for row in csv.DictReader(file)
        }
    services.truth = {start: real[start] / 1000 for start in real if start < at("2025-10-30")}
    _, fetcher, run = fetching("entsoe")
    run(at("2025-10-29 08:00"), at("2025-10-29 08:00:10"))
    fetcher.save()
    buy, _, published = fetching("entsoe")[0].quote(at("2025-10-22"), 9 * 96 + 4)
    expected = np.array([real[at("2025-10-22") + 900 * n] for n in range(len(buy))]) / 1000
    assert published.tolist() == [True] * (8 * 96 + 4) + [False] * 96
    assert buy[:-96] == pytest.approx(expected[:-96])
    assert np.corrcoef(buy[-96:], expected[-96:])[0, 1] > 0.5


def test_energy_charts_leaves_nulls_and_holes_unknown_and_passes_its_licence_on(
    services, fetching, caplog
):
    services.instead = 200, {
        "unix_seconds": [DAY + 900 * n for n in (0, 4, 8, 9, 10, 13, 14)],
        "price": [10, 20, 0, None, 30, 40, 50],
        "unit": "EUR / MWh",
        "license_info": "The data provided herein is for private and internal use only.",
    }  # fmt: skip
    book, _, run = fetching("energy-charts")
    run(DAY, DAY + 900, 900)
    known = {(start - DAY) // 900: round(1000 * price) for start, price in book.known.items()}
    assert known == {n: 10 + n // 4 * 10 for n in range(8)} | {8: 0, 10: 30, 13: 40, 14: 50}
    assert caplog.text.count("private and internal use only") == 1


def test_entsoe_mixes_resolutions_and_only_a_repeating_curve_fills_gaps(services, fetching):
    services.instead = 200, publication(
        series(period(DAY + 3600, DAY + 7200, 15, {1: 1, 3: 3}))
        + series(period(DAY, DAY + 10800, 60, {1: 60}))
        + series(period(DAY + 10800, DAY + 16200, 30, {1: 30, 3: 31}), curve="A01")
        + series(period(DAY, DAY + 18000, 15, {1: 999}), contract="A07")
    )  # fmt: skip
    book, _, run = fetching("entsoe")
    run(DAY)
    known = [round(1000 * book.known.get(DAY + 900 * n, 0)) for n in range(19)]
    assert known == [60] * 4 + [1, 1, 3, 3] + [60] * 4 + [30, 30, 0, 0, 31, 31, 0]


def test_octopus_is_read_page_by_page(services, fetching):
    services.truth, services.most_rates = wavy(DAY, at("2026-01-06")), 20
    book, _, run = fetching("octopus")
    run(DAY)
    assert (book.known, len(services.asked)) == (services.truth, 3)


@pytest.mark.parametrize(("keys", "price"), [("", 0.27), ("direct_debit = false", 0.29)])
def test_octopus_rate_without_an_end_holds_for_its_way_of_paying(services, fetching, keys, price):
    rates = [
        {"value_inc_vat": pence, "valid_from": utc(0), "valid_to": None, "payment_method": method}
        for pence, method in ((27, "DIRECT_DEBIT"), (29, "NON_DIRECT_DEBIT"))
    ]
    services.instead = 200, {"next": None, "results": rates}
    book, _, run = fetching("octopus", more=keys)
    assert run(DAY) == ""
    assert list(book.known.values()) == [price] * 96


def test_tibber_asks_which_of_several_homes_is_meant(services, fetching):
    services.truth, services.homes = wavy(DAY, at("2026-01-06")), ["flat", "cabin"]
    assert 'has contracts for the homes "flat", "cabin"' in fetching("tibber")[2](DAY)
    assert fetching("tibber", more='home = "cabin"')[2](DAY) == ""
    services.homes = []
    assert "no home with a running contract" in fetching("tibber")[2](DAY)


def charts(**changes):
    return {"unix_seconds": [DAY], "price": [1], "unit": "EUR / MWh"} | changes


def points(values, **changes):
    return publication(series(period(DAY, DAY + 3600, 15, values), **changes))


ENTITY = (
    '<!DOCTYPE a [<!ENTITY b "1">]><Publication_MarketDocument>&b;</Publication_MarketDocument>'
)


@pytest.mark.parametrize(
    ("source", "body", "cause"),
    [
        *((source, "<html>Log in to the Wi-Fi", "is not") for source in KEYS),
        *((source, "[" * 5000, "is not") for source in ("energy-charts", "tibber")),
        *((source, {}, "is missing") for source in KEYS if source != "entsoe"),
        ("energy-charts", charts(price=[]), "0 prices for 1 times"),
        ("energy-charts", charts(price=[float("nan")]), "not a number"),
        ("energy-charts", charts(price=[True]), "not a number"),
        ("energy-charts", charts(price=[1e6]), "beyond belief"),
        ("energy-charts", charts(unit="ct / kWh"), "the unit is"),
        ("energy-charts", charts(unix_seconds=[1000 * DAY]), "not a time"),
        ("entsoe", ENTITY, "not plain XML"),
        ("entsoe", ENTITY.encode("utf-16-le"), "not plain XML"),
        ("entsoe", points({5: 1}), "not in its period"),
        ("entsoe", points({0: 1}), "not in its period"),
        ("entsoe", points({1: ""}), "not a number"),
        ("entsoe", points({1: 1}, currency="PLN"), 'in "PLN", not in EUR'),
        ("entsoe", acknowledgement(f"{'x' * 60} {TOKEN} is bad"), "TOKEN is bad"),
        ("nordpool", {"currency": "SEK", "multiAreaEntries": []}, 'in "SEK", not in EUR'),
        ("octopus", {"next": "more", "results": []}, "more than 5 pages"),
        ("tibber", {"errors": [{"message": f"{TOKEN} is bad"}]}, "TOKEN is bad"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_nonsense_is_an_alert_that_never_holds_the_token(
    services, fetching, caplog, source, body, cause
):
    services.instead = 200, body
    book, fetcher, run = fetching(source)
    assert cause in run(DAY)
    assert book.known == {}
    assert TOKEN[:6] not in f"{fetcher.trouble()} {caplog.text} {book.config!r}"
