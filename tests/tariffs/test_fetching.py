"""When a service is asked, and what happens when it fails."""

import threading
import time
from email.utils import formatdate
from itertools import pairwise

import pytest

from lowtide_aggregator.site import create
from lowtide_aggregator.tariffs import download
from lowtide_aggregator.tariffs.feeds import Fetcher
from tests.support.price_services import TOKEN, Services, at, wavy

NOW = at("2026-01-05 08:00")


@pytest.fixture
def stocked(services, fetching):
    """With a week's prices, up to the end of today."""
    services.truth = wavy(at("2025-12-29"), at("2026-01-06"))
    book, _, run = fetching("energy-charts")
    assert run(NOW - 10, NOW) == ""
    services.asked.clear()
    return book, run


def asked_at(services):
    return [asked_s for asked_s, _ in services.asked]


def test_tomorrow_is_asked_for_from_its_publication_until_it_is_there(services, stocked):
    book, run = stocked
    assert run(NOW, at("2026-01-05 13:25"), 300) == ""
    services.truth |= wavy(at("2026-01-06"), at("2026-01-07"))
    run(at("2026-01-05 13:30"), at("2026-01-05 13:55"), 300)
    assert asked_at(services) == [at(f"2026-01-05 13:{m:02}") for m in (0, 15, 30)]
    assert book.known == services.truth


def test_later_fetch_overwrites_and_is_stored(services, stocked, fetching):
    book, run = stocked
    services.truth[at("2026-01-05 20:00")] = 0.777
    run(NOW + 6 * 3600)
    assert fetching("energy-charts")[0].known == book.known == services.truth


def test_overdue_prices_are_an_alert_until_they_come(services, stocked):
    _, run = stocked
    assert run(at("2026-01-05 16:45")) == ""
    assert run(at("2026-01-05 17:00")) == (
        "The price source, Energy-Charts, gave no price for 2026-01-06 00:00. "
        "Prices are known until 2026-01-06 00:00."
    )
    assert "for the present. Charging goes on, with prices estimated" in run(at("2026-01-06 01:00"))
    services.truth |= wavy(at("2026-01-06"), at("2026-01-07"))
    assert run(at("2026-01-06 01:15")) == ""


def test_failures_back_off_and_missed_days_are_fetched_afterwards(services, stocked):
    book, run = stocked
    services.instead, start_s = (503, "busy"), at("2026-01-08 06:00")
    assert "answers with HTTP status 503" in run(start_s, start_s + 5600, 60)
    waits_s = [later - earlier for earlier, later in pairwise(asked_at(services))]
    assert waits_s == [60, 120, 240, 480, 960, 1800, 1800]
    assert not book.quote(start_s, 4).published.any()
    services.instead = None
    services.truth |= wavy(at("2026-01-06"), at("2026-01-09"))
    assert run(start_s + 7500, start_s + 7510) == ""
    assert book.known == services.truth


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("7200", 7200), ("date", 7200), ("9" * 400, 86400), ("1", 60), ("soon", 60), ("-5", 60)],
    ids=lambda value: str(value)[:9],
)
def test_retry_after_is_obeyed(services, fetching, header, wait_s):
    header = formatdate(time.time() + wait_s, usegmt=True) if header == "date" else header
    services.instead = 429, "", {"Retry-After": header}
    _, _, run = fetching("energy-charts")
    assert "429, too many requests. Charging goes on without prices." in run(NOW)
    run(NOW + wait_s - 50, NOW + wait_s, 50)
    assert asked_at(services) == [NOW, NOW + wait_s]


def test_clock_that_is_set_back_does_not_silence_the_fetcher(services, fetching):
    services.instead = 503, ""
    _, _, run = fetching("energy-charts")
    run(at("2036-01-05"))
    services.instead, services.truth = None, wavy(at("2026-01-05"), at("2026-01-06"))
    assert run(NOW) == ""


@pytest.mark.parametrize("source", ["entsoe", "tibber"])
def test_token_does_not_follow_a_redirect(services, fetching, source):
    with Services() as other:
        target = f"http://127.0.0.1:{other.server_port}/{source}?securityToken={TOKEN}"
        services.instead = 307, "", {"Location": target}
        _, fetcher, run = fetching(source)
        assert "HTTP status 307" in run(NOW)
        assert other.asked == [] and TOKEN not in str(fetcher.trouble())


@pytest.mark.parametrize(("source", "cause"), [("entsoe", "401"), ("tibber", "invalid token")])
def test_wrong_token_points_to_the_settings(services, book_of, source, cause):
    book = book_of(services.toml(source).replace(TOKEN, "another-token"))
    fetcher = Fetcher(book, book.config.day_ahead)
    fetcher.turn(NOW)
    text, cure = fetcher.trouble()
    assert cause in text and "[tariff.day_ahead]" in cure


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (b"", "broke off"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{}", "broke off"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n9\r\n{}", "broke off"),
        (b"HTTP/1.1 200 OK\r\n\r\n" + b" " * (download.MAX_BYTES + 1), "more than 2048 KiB"),
        (TOKEN.encode() + b"\r\n", "does not answer in HTTP"),
    ],
    ids=len,
)
def test_broken_answer_is_named(services, fetching, sent, cause):
    services.instead = lambda connection: connection.sendall(sent)
    assert cause in fetching("entsoe")[2](NOW)


def test_closed_port_is_named(services, fetching):
    _, _, run = fetching("entsoe")
    services.__exit__()
    assert "ENTSO-E, cannot be reached (Connection refused)" in run(NOW)


def test_certificate_of_an_unknown_authority_is_refused(services, book_of, tmp_path):
    tls = create(tmp_path / "other", host="127.0.0.1").broker_tls()
    services.socket = tls.wrap_socket(services.socket, server_side=True)
    book = book_of(services.toml("entsoe").replace("http:", "https:"))
    fetcher = Fetcher(book, book.config.day_ahead)
    fetcher.turn(NOW)
    assert "certificate that is refused" in fetcher.trouble()[0] and services.asked == []


@pytest.mark.parametrize("is_stopped", [False, True])
def test_endless_answer_ends_at_the_deadline_or_with_the_gateway(
    services, fetching, monkeypatch, is_stopped
):
    monkeypatch.setattr(download, "_LOOK_S", 0.01)
    monkeypatch.setattr(download, "TIMEOUT_S", 1000 if is_stopped else 0.1)
    _, fetcher, run = fetching("energy-charts")
    never = threading.Event()

    def trickle(connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\nX: ")
        while not never.wait(0.005):
            if is_stopped:
                fetcher.stop()
            connection.sendall(b"x")

    services.instead = trickle
    assert "did not answer within" in run(NOW)
