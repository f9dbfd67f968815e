"""Day-ahead prices as the site pays them, on a topic and on the disk."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.tariffs.book import KEPT_DAYS
from lowtide_aggregator.tariffs.feeds import QUIET_S, SAVE_S, Listener
from lowtide_aggregator.tariffs.intervals import Interval, quarters
from lowtide_aggregator.tariffs.sources import mqtt
from tests.support.price_services import at, wavy

DAY = at("2026-01-05")
TOPIC = '[tariff.day_ahead]\nsource = "mqtt"\n'
HOUR = {"start": "2026-01-05T00:00:00+01:00", "end": "2026-01-05T00:00:00Z"}


def listening(book):
    listener = Listener(book, "prices", DAY)

    def send(message, now_s=DAY):
        listener.hear(
            message if isinstance(message, bytes) else json.dumps(message).encode(), now_s
        )
        listener.turn(now_s)
        return listener.trouble()[0]

    return send


def test_rate_surcharge_fee_and_vat_come_on_top_but_not_on_export(book_of):
    book = book_of(
        '[tariff]\ncurrency = "SEK"\nsurcharge = 0.5\nvat_percent = 25\nexport_fee = 0.1\n'
        f'export_price = "day-ahead"\n{TOPIC}exchange_rate = 10\n'
        '[tariff.period.peak]\nhours = "00:15-06:00"\nfee = 0.7'
    )
    assert book.quote(DAY, 2) is None
    book.learn({DAY: 0.03, DAY + 900: -0.04})
    buy, sell, _ = book.quote(DAY, 2)
    assert buy == pytest.approx([1, 1]) and sell == pytest.approx([0.2, -0.5])


@pytest.mark.parametrize(
    "message",
    [
        [HOUR | {"price": 0.25}],
        [{"start": DAY, "end": "2026-01-05T00:59:59+01:00", "price": "0.25"}],
        [{"start": DAY + 1800, "price": 0.25}, {"start": DAY, "price": 0.25}],
        [{"start": DAY + 300 * n, "price": 0.2 + n % 3 * 0.05} for n in range(12)],
        {"SE3": [HOUR | {"price": 250}]},
        {"raw_today": [HOUR | {"value": 0.25}], "raw_tomorrow": [], "currency": "EUR"},
        {"raw_today": [HOUR | {"value": 25}], "raw_tomorrow": None, "price_in_cents": True},
        {
            "raw_today": [{"start": DAY + 3600, "end": DAY + 7200, "value": None}],
            "raw_tomorrow": [HOUR | {"value": 250}],
            "unit": "MWh",
        },
    ],
)
def test_every_shape_of_message_gives_the_same_hour(book_of, message):
    assert listening(book := book_of(TOPIC))(message) == ""
    assert book.known == dict.fromkeys(range(DAY, DAY + 3600, 900), 0.25)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"unavailable", "is not JSON"),
        (b" " * 70_000, "longer than"),
        (0.25, "not a list of prices"),
        ({"prices": [HOUR | {"price": 0.3}]}, "not a list of prices"),
        ([HOUR | {"price": 0.3}, HOUR | {"price": 250}], "beyond belief"),
        ([HOUR], "price is missing"),
        ([{"start": "2026-01-05T00:00", "price": 0.3}], "not a time with an offset"),
        ([{"start": DAY, "end": DAY, "price": 0.3}], "does not end after"),
        ({"raw_today": [], "currency": "NOK"}, 'in "NOK", not in EUR'),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_message_changes_nothing_and_is_an_alert_until_a_good_one(book_of, message, cause):
    send = listening(book := book_of(TOPIC))
    send([HOUR | {"price": 0.25}])
    text = send(message)
    assert cause in text and text.endswith("Prices are known until 2026-01-05 01:00.")
    assert set(book.known.values()) == {0.25}
    assert send([HOUR | {"price": 0}]) == "" and set(book.known.values()) == {0}


def test_silent_topic_is_an_alert(book_of):
    send = listening(book_of(TOPIC))
    assert send(b"") == ""
    assert send(b"", DAY + QUIET_S).startswith("No price for the present has come on prices.")


VALUES = st.recursive(
    st.sampled_from([None, True, 0, -1, 0.2, DAY, DAY + 900, 1e308, "", "0001-01-01T00:00+23:00"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["start", "end", "price", "value", "raw_today", "unit", "NL"]), inner
        )
    ),
    max_leaves=8,
)


@given(VALUES)
def test_any_message_is_read_or_refused(message):
    try:
        found = quarters(mqtt.read(json.dumps(message).encode(), "EUR"), range(0, 1800, 900), "EUR")
    except ValueError as error:
        assert str(error).isprintable()
    else:
        assert all(abs(price) <= 10 for price in found.values())


@given(st.lists(st.tuples(st.sampled_from([5, 15, 30, 60]), st.integers(-500, 4000)), max_size=9))
def test_cutting_into_quarters_keeps_the_cost_of_a_steady_load(pieces):
    pieces, intervals, end_s = [*pieces, (-sum(m for m, _ in pieces) % 15 or 15, 0)], [], 0
    for minutes, price in pieces:
        intervals.append(Interval(end_s, end_s := end_s + 60 * minutes, price / 1000))
    found = quarters(intervals, range(0, 86400, 900), "EUR")
    assert list(found) == list(range(0, end_s, 900))
    assert 15_000 * sum(found.values()) == pytest.approx(sum(m * p for m, p in pieces), abs=0.01)


def test_stored_prices_are_bounded_and_keep_their_holes(book_of):
    book, prices = book_of(TOPIC), wavy(DAY - 402 * 86400, DAY)
    del prices[DAY - 1800]
    book.learn(prices)
    book.save()
    assert book_of(TOPIC).known == dict(list(prices.items())[-KEPT_DAYS * 96 :])


def test_changing_prices_are_written_once_a_minute(book_of):
    send = listening(book_of(TOPIC))
    stored = []
    for price, now_s in (0.1, DAY), (0.2, DAY + 1), (0.3, DAY + SAVE_S):
        send([HOUR | {"price": price}], now_s)
        stored.append(book_of(TOPIC).known[DAY])
    assert stored == [0.1, 0.1, 0.3]


@pytest.mark.parametrize(
    ("settings", "change"),
    [
        (f'{TOPIC}topic = "other"', ("", "")),
        (f'tariff.currency = "NOK"\n{TOPIC}', ("", "")),
        (TOPIC, ('"format": 1', '"format": 2')),
        (TOPIC, ("]}]}", "")),
        (TOPIC, ("0.25", "NaN")),
        (TOPIC, ("0.25", '"0.25"')),
        (TOPIC, (str(DAY), "null")),
        (TOPIC, ("runs", "walks")),
    ],
)
def test_file_that_is_damaged_or_anothers_is_set_aside(book_of, tmp_path, settings, change):
    listening(book_of(TOPIC))([HOUR | {"price": 0.25}])
    path = tmp_path / "prices.json"
    path.write_text(old := path.read_text().replace(*change))
    book = book_of(settings)
    assert book.quote(DAY, 1) is None
    listening(book)([HOUR | {"price": 0.5}])
    assert book_of(settings).known[DAY] == 0.5
    assert (tmp_path / "prices.old.json").read_text() == old


def test_new_token_or_mirror_keeps_the_stored_prices_and_is_not_stored(services, book_of, tmp_path):
    settings = services.toml("entsoe")
    book = book_of(settings)
    book.learn({DAY: 0.25})
    book.save()
    assert "5ecre7" not in (tmp_path / "prices.json").read_text()
    assert book_of(settings.replace("5ecre7", "new").replace("/entsoe", "/new")).known == book.known
    assert book_of(settings.replace("DE-LU", "NL")).known == {}


def test_prices_that_cannot_be_stored_still_count(book_of, tmp_path):
    send = listening(book := book_of(TOPIC))
    (tmp_path / "prices.json").mkdir()
    assert "Prices are not being stored" in send([HOUR | {"price": 0.25}])
    assert book.quote(DAY, 1).buy == [0.25]
    (tmp_path / "prices.json").rmdir()
    assert send(b"", DAY + SAVE_S) == ""
