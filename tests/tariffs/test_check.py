"""[tariff] and the chargers' cap, as `lowtide check` and the brokers' rules see them."""

import re
import time
from pathlib import Path

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.commands import live_prices
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.site import warnings
from lowtide_aggregator.tariffs import review
from tests.support.brokers import loopback_site
from tests.support.price_services import KEYS, TOKEN, wavy
from tests.support.served import METER

FIXED = "[tariff]\nprice = 0.3\n"
NIGHT = f"{FIXED}[tariff.period.night]\nprice = 0.2\n"
PEAK = "[tariff.capacity]\n"
TOPIC = '[tariff.day_ahead]\nsource = "mqtt"\n'


def source(name, tariff=""):
    return f'[tariff]\n{tariff}\n{KEYS[name]}\nsource = "{name}"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[tariff]", "[tariff]: price is missing"),
        (f"[tariff]\nvat_percent = 19\n{PEAK}price = 4", "price is missing"),
        ('[tariff]\nprice = "0,30"', "without quotes"),
        ("[tariff]\nprice = nan", "price is NaN"),
        (f"{FIXED}vat = 19", 'unknown key "vat"'),
        (f'{FIXED}currency = "Norwegian kroner"', "a short name"),
        (f'{FIXED}export_price = "spot"', 'or "day-ahead"'),
        (f'{FIXED}export_price = "day-ahead"', "add [tariff.day_ahead]"),
        (f"{FIXED}export_fee = 0.01", "export_fee is 0.01"),
        (f"{FIXED}[[tariff.period]]\nprice = 1", "[tariff.period.night]"),
        (f'{FIXED}[tariff.period.night]\nhours = "22-6"', "night]: price is missing"),
        *(
            (f"{NIGHT}hours = {hours}", "[tariff.period.night]: hours is")
            for hours in ('"22:10-06:00"', '"6-6"', '"22"', '"0-24:15"', '""', "[]", "[22, 6]")
        ),
        *((f'{NIGHT}days = "{days}"', 'such as "mon-fri"') for days in ("mo-fr", "s", "1-5", "")),
        (f"{NIGHT}months = [11, 12]", 'such as "nov-mar"'),
        (PEAK, "[tariff.capacity]: price is missing"),
        (f"{PEAK}price = 4\nwindow_minutes = 20", "give one of 15, 30, 60"),
        (f'{PEAK}price = 4\nhours = "06:30-20:00"', "whole hours"),
        (f"{PEAK}price = 4\nsteps = [[2, 1], [5, 2]]", "either price or steps"),
        (f"{PEAK}steps = [[5, 210], [2, 130]]", "from the lowest up"),
        (f"{PEAK}steps = [2, 5, 10]", "[[2, 130]"),
        ('[tariff.day_ahead]\nsource = "awattar"', 'give one of "energy-charts"'),
        (FIXED + TOPIC, "as surcharge"),
        (f"{TOPIC}[tariff.period.day]\nprice = 1", "[tariff.period.day]: price is 1: "),
        (f'tariff.currency = "kr"\n{TOPIC}', "give its code"),
        (f"{TOPIC}exchange_rate = 11", "exchange_rate is 11"),
        (f'{TOPIC}topic = "prices/#"', "without + or #"),
        (f'{TOPIC}topic = "lowtide/signal/limit"', "a topic of its own"),
        (f'{METER}{TOPIC}topic = "meter/w"', "a topic of its own"),
        (source("energy-charts", 'currency = "SEK"'), "or give exchange_rate"),
        (source("octopus").replace("GBP", "EUR"), 'Octopus has "GBP"'),
        (source("octopus", "vat_percent = 5"), "already hold tax"),
        (source("tibber", 'export_price = "day-ahead"'), "already hold tax"),
        (source("nordpool").replace("GER", "DE"), '"GER"'),
        (source("entsoe").replace("DE-LU", "DE"), "DE-LU"),
        (source("entsoe").replace(TOKEN, f"{TOKEN} x"), "token is wrong"),
        (source("entsoe") + f'url = "http://127.0.0.1/?securityToken={TOKEN}"', "url is wrong"),
        (source("tibber").replace("[tariff.day_ahead]", "[[tariff.day_ahead]]"), "one table"),
        (source("tibber").replace("[tariff]", "[[tariff]]"), "one table"),
    ],
    ids=lambda text: text[-24:],
)
def test_wrong_tariff_is_refused_with_its_key_and_cure(config_of, text, message):
    with pytest.raises(InputError) as refusal:
        config_of(text)
    assert message in str(refusal.value) and TOKEN[:6] not in str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('hours = "00:00-24:00"', "at all times"),
        ('hours = ["22–0", "0.00 - 6.45"]', "at 22:00-06:45"),
        ('hours = "18-24"\ndays = ["Saturday", "SUN", "tues"]', "at 18:00-24:00 on Tue, Sat-Sun"),
        ('days = "fri-mon"\nmonths = "Sept-February"', "on Fri-Mon in Sep-Feb"),
    ],
)
def test_times_are_read_as_people_write_them(config_of, keys, words):
    assert config_of(NIGHT + keys).tariff.period["night"].in_words == words


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (f"{METER}[tariff]\nprice = 32", "if those are hundredths, give 0.32"),
        (f'{METER}{NIGHT}hours = "0-6"\nfee = 8', "[tariff.period.night] fee is 8 EUR"),
        (f"{METER}{FIXED}vat_percent = 0.19", "for 19%, give 19"),
        (f"{METER}{NIGHT}[tariff.period.late]\nfee = 0.1", "[tariff.period.late] never holds"),
        (METER + source("entsoe"), "costs are those of the exchange"),
        (METER + source("tibber") + 'url = "http://mirror.invalid"', "in clear"),
        (f"{FIXED}{PEAK}price = 4", "only with a [meter]"),
        (f'site.policy = "uncontrolled"\n{METER}{FIXED}', 'only under policy "auto"'),
    ],
    ids=lambda text: text[-24:],
)
def test_likely_slip_is_questioned(config_of, text, doubt):
    (warning,) = warnings.about_tariff(config_of(text))
    assert doubt in warning


def test_examples_in_the_docs_are_read_without_a_doubt(config_of):
    page = (Path(__file__).parents[2] / "docs/tariffs.md").read_text()
    examples = re.findall(r"```toml\n(\[tariff.*?)```", page, re.DOTALL)
    assert len(examples) >= 6
    for example in examples:
        config = config_of(METER + example)
        assert list(warnings.about_tariff(config)) == [] and list(review.summary(config.tariff))


def test_check_says_what_it_understood(tmp_path, capsys):
    tariff = source("entsoe", "surcharge = 0.1\nvat_percent = 20\nexport_price = 0.08")
    peak = '[tariff.period.peak]\nhours = "17-20"\ndays = "mon-fri"\nfee = 0.05\n'
    steps = "window_minutes = 60\ntop = 3\ndifferent_days = true\nsteps = [[2, 13], [5, 21]]"
    site = loopback_site(tmp_path / "site", METER + tariff + peak + PEAK + steps)
    assert not main(["check", str(site.path)])
    out = capsys.readouterr().out
    assert re.findall(r"Tariff: (.*)\.", out) == [
        "day-ahead prices come from ENTSO-E (zone DE-LU)",
        "a kWh costs 1.2 × the day-ahead price + 0.18 EUR with 20% VAT "
        "at 17:00-20:00 on Mon-Fri (peak)",
        "a kWh costs 1.2 × the day-ahead price + 0.12 EUR with 20% VAT at other times",
        "an exported kWh earns 0.08 EUR",
        "a month's peak is the mean of the 3 highest windows of 60 min on different days "
        "at all times; it costs 13 below 2 kW, and otherwise 21 EUR; a departure may raise it",
    ]
    assert "months are in UTC" in out and TOKEN not in out


def test_live_check_asks_the_service_and_stores_nothing(tmp_path, services, capsys):
    site = loopback_site(tmp_path / "site", METER + services.toml("entsoe", "surcharge = 0.2"))
    with pytest.raises(LowtideError, match="ENTSO-E gave no price for today"):
        live_prices.show(site)
    now_s = int(time.time()) // 900 * 900
    services.truth = wavy(now_s - 2 * 86400, now_s + 2 * 86400)
    live_prices.show(site)
    assert "A kWh costs the site 0.15 to 0.37 EUR" in capsys.readouterr().out
    assert not (site.path / "prices.json").exists()


def test_fallbacks_above_the_cap_are_a_warning_with_the_cure(tmp_path):
    site = loopback_site(tmp_path / "site", "[limit]\nkw = 100\nchargers_cap_kw = 7.56\n")
    site.enrol(Charger("bay-1", phases=(1, 2, 3), fallback_a=6))
    assert "4.14 kW of fallback on 1 board, within chargers_cap_kw" in site.check_fallbacks()[-1]
    assert site.fallback_warnings() == []
    site.enrol(Charger("bay-2", phases=(1, 2, 3), fallback_a=6))
    (warning,) = site.fallback_warnings()
    assert "8.28 kW of fallback on 2 boards, above chargers_cap_kw = 7.56 kW: take 0.72" in warning
    assert len(site.check_fallbacks()) == 1
    assert any("nobody may signal the cap" in each for each in warnings.about(site))


def test_only_fitting_accounts_may_send_prices_or_the_cap(tmp_path):
    with pytest.raises(InputError, match="takes no prices by MQTT"):
        loopback_site(tmp_path / "plain").add_account("prices", "prices")
    site = loopback_site(tmp_path / "site", f'{METER}{TOPIC}topic = "meter/prices"')
    assert any("nobody may send prices" in each for each in warnings.about(site))
    for role in "meter", "grid", "home", "prices":
        site.add_account(role, role)
    site.enrol(Charger("bay-1"))

    def writers(topic):
        return {n for n, each in site.access().items() if each.may_write(topic) and "." not in n}

    assert writers("meter/prices") == {"home", "prices"}
    assert writers("lowtide/signal/chargers") == {"grid"}
