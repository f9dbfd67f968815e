"""A tariff and a cap on the chargers: on the pages, in the API, the metrics and `status`."""

import csv
import json
import re
import time
from dataclasses import replace

import numpy as np
import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.tariff import Prices
from lowtide_aggregator.frontends.home_assistant import entities
from lowtide_aggregator.gateway import presence, service
from lowtide_aggregator.gateway.view import Ahead
from lowtide_aggregator.meters.signals import CHARGERS
from lowtide_hil.rig import Car
from tests.support.brokers import wait_until
from tests.support.pages import NEVER, TARIFF

DAYS = {"first": "2025-01-06", "last": "2025-01-06"}


def words(reply):
    main = reply.text.partition("<main")[2].partition("</main>")[0]
    return " ".join(re.sub("<[^>]*>", " ", main).split())


def table(client, name):
    return list(csv.DictReader(client.get(f"/api/v1/{name}.csv", params=DAYS).text.splitlines()))


@pytest.fixture
def charged(make_garage):
    """Time stands still after bay-1 has taken 7.36 kW for a quarter hour, and then met a cap."""
    garage = make_garage(policy='policy = "uncontrolled"', more=TARIFF)
    garage.plug("bay-1", Car(50_000, 7360))
    with garage.held() as world:
        world.advance(904, step_s=8)
        garage.gateway.receive(CHARGERS, b'{"kw": 4.2, "valid_s": 900}', False, world.uptime_s)
        world.advance(16, step_s=4)
        garage.gateway.view = replace(garage.gateway.view, made_s=time.monotonic() + 3600)
        wait_until(lambda: garage.gateway.history.latest_caps(1))
        yield garage


def test_every_frontend_shows_the_same_figures_and_the_currency_stays_text(charged, capsys):
    operator, view = charged.operator(), charged.gateway.view
    month, peak, cost = view.tariff.month, view.tariff.peak, view.charger("bay-1").session_cost
    assert cost == pytest.approx(view.charger("bay-1").session_wh * 0.3 / 1000, abs=0.01)
    assert (peak.billed_w, peak.cost) == (20_000, 80)

    overview, currency = words(operator.get("/")), "=&lt;b&gt;kr"
    assert f"A kWh now costs 0.300 {currency}" in overview
    assert f"Billed peak {peak.billed_w / 1000:.1f} kW for {peak.cost:.2f}" in overview
    assert f"The cars' energy {month.cars_cost:.2f} {currency}" in overview
    assert "Energy counts since 6 January, 19:00." in overview
    assert "caps the chargers at 4.2 kW" in overview
    for path in ("/", "/chargers/bay-1", charged.link("bay-1")):
        assert f"{cost:.2f} {currency}" in words(operator.get(path))
    assert "to now Capped at 4.2 kW" in words(operator.get("/history"))

    site = operator.get("/api/v1/site").json()
    assert (site["chargers_cap_w"], site["tariff"]["peak"]) == (4200, vars(peak))
    assert operator.get("/api/v1/chargers/bay-1").json()["session_cost"] == cost
    prices = operator.get("/api/v1/prices").json()
    assert (prices["start"], prices["price"][10:12]) == ("2025-01-06T19:15:00+01:00", [0.3, 0.1])
    chart = operator.get("/chart.json").json()
    by_time = dict(zip(chart["price_times"], chart["price"], strict=True))
    assert [by_time[f"2025-01-06 {each}"] for each in ("21:52:30", "22:07:30")] == [0.3, 0.1]
    assert {*chart["estimated_price"]} == {None} and {*chart["free_kw"]} == {20}
    metrics = operator.get("/metrics").text
    assert f"lowtide_month_cars_cost {month.cars_cost}\n" in metrics
    assert 'lowtide_tariff_info{currency="=<b>kr"} 1.0' in metrics

    [session], (used, unused), [cap] = (
        table(operator, n) for n in ("sessions", "chargers", "caps")
    )
    assert float(session["cost"]) == pytest.approx(0.3 * float(session["kwh"]), abs=1e-4)
    assert (session["currency"], session["estimated"]) == ("'=<b>kr", "no")
    assert (used["cost"], used["priced_kwh"], unused["cost"]) == (
        session["cost"],
        session["kwh"],
        "",
    )
    assert (cap["cap_kw"], cap["end"]) == ("4.200", "")
    assert "cap_kw" in operator.get("/history", params=DAYS | {"by": "cap"}).text

    with presence.answering(charged.site.path, lambda: service._status(charged.gateway)):
        main(["status", str(charged.site.path)])
        text = capsys.readouterr().out
        main(["status", str(charged.site.path), "--json"])
    assert json.loads(capsys.readouterr().out)["tariff"] == site["tariff"]
    assert f"cars {month.cars_cost:.2f} =<b>kr" in text and "chargers at 4.2 kW" in text

    discovery = entities.Discovery(charged.site.config, "id")
    for messages, state in (
        (discovery.site(), entities.site_state(view, 0)),
        (discovery.charger("bay-1"), entities.charger_state(view.charger("bay-1"))),
    ):
        keys = {*re.findall(r"value_json\.(\w+)", "".join(messages.values()))}
        assert keys <= json.loads(state).keys() and keys & {"free_w", "session_cost"}
    price = json.loads(discovery.site()["homeassistant/sensor/lowtide_id/price/config"])
    assert price["unit_of_measurement"] == "=<b>kr/kWh"


def test_site_without_a_tariff_shows_none(garage):
    operator = garage.operator()
    assert not re.search("(?i)cost|price|month|cap", words(operator.get("/")))
    assert operator.get("/api/v1/site").json()["tariff"] is None
    assert operator.get("/api/v1/prices").json()["price"] == []
    assert "price" not in operator.get("/chart.json").text
    assert "cost" not in operator.get("/api/v1/sessions.csv", params=DAYS).text


@pytest.mark.parametrize(("later", "awaited"), [(0.1, "cheaper hours"), (0.3, "the valley")])
def test_car_waits_for_cheaper_hours_only_if_there_are_any(make_garage, later, awaited):
    garage = make_garage(policy=NEVER)
    garage.plug("bay-1", Car(50_000, 7360))
    garage.await_state("bay-1", "waiting")
    buy = np.array([0.3] * 12 + [later] * 180)
    ahead = Ahead(0, Prices(buy, 0 * buy, buy > 0))
    view = replace(garage.gateway.view, ahead=ahead, outlook_w=0 * buy, levels_w=buy)
    assert view.charger("bay-1").reason == f"waiting for {awaited}"
