"""Prices reach a running gateway, from a service and over real brokers."""

import json
import time
from contextlib import ExitStack, closing

import pytest

from lowtide_aggregator.gateway import prices
from lowtide_aggregator.gateway.links import Links
from lowtide_aggregator.gateway.lockouts import Lockouts
from lowtide_aggregator.tariffs import Book
from tests.support.brokers import RawClient, broker_class, loopback_site, wait_until
from tests.support.price_services import BERLIN, TOKEN
from tests.support.served import METER, alerts, served, status
from tests.support.stock import Stock

SETTINGS = f'{METER}[tariff.day_ahead]\nsource = "mqtt"\n'


@pytest.mark.parametrize("kind", ["embedded", "mosquitto", "external"])
def test_retained_prices_are_heard_and_stored(tmp_path, request, kind):
    broker = broker_class(kind.replace("external", "mosquitto"), request)
    start_s = int(time.time()) // 900 * 900
    with ExitStack() as exits:
        if kind == "external":
            stock = exits.enter_context(Stock(tmp_path))
            site, sender = stock.site(tmp_path / "site", SETTINGS), stock.client("script")
        else:
            site = loopback_site(tmp_path / "site", SETTINGS)
            account, port = site.add_account("script", "prices"), site.config.broker.port
            exits.enter_context(broker(site, "127.0.0.1", port))
            sender = RawClient(port, account.name, account.password, ca_pem=site.ca_pem)
        with closing(sender):
            message = json.dumps([{"start": start_s, "price": -0.01}])
            sender.publish("lowtide/prices", message.encode(), retain=True)
            sender.received()
        book = Book(site.config.tariff, BERLIN, site.path)
        with prices.feeding(book, Links(site, None, None, Lockouts(site))):
            wait_until(lambda: book.known)
    assert Book(site.config.tariff, BERLIN, site.path).quote(start_s, 1).buy == [-0.01]


def test_gateway_serves_on_stored_prices_while_its_source_is_down(tmp_path, services):
    site = loopback_site(tmp_path / "site", METER + services.toml("entsoe", "surcharge = 0.2"))
    book, start_s = Book(site.config.tariff, BERLIN, site.path), int(time.time()) // 900 * 900
    book.learn(dict.fromkeys(range(start_s, start_s + 3600, 900), 0.1))
    book.save()
    services.instead = 503, f"no service for {TOKEN}"
    with served(site):
        wait_until(lambda: "price_source" in alerts(site), pause_s=0.1)
        shown = json.dumps(status(site))
    assert "ENTSO-E, answers with HTTP status 503. Prices are known until" in shown
    assert TOKEN not in shown + (tmp_path / "serve.log").read_text()
    assert len(services.asked) == 1
