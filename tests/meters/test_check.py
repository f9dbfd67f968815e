"""What `lowtide check` says about meters."""

import json
import time
from contextlib import contextmanager

import psutil
import pytest

from lowtide_aggregator.broker.mosquitto import Mosquitto
from lowtide_aggregator.cli import main
from lowtide_aggregator.commands import live_meters
from lowtide_aggregator.meters import diagnosis
from lowtide_aggregator.meters.currents import Mounting
from lowtide_aggregator.meters.group import Group
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.mqtt.link import Link
from tests.support.brokers import WAIT_S, Inbox, free_port, loopback_site, wait_until
from tests.support.meter_messages import P1_PHASES, P1_TOTAL, tasmota, telegram
from tests.support.meter_wires import repeating, sending, web_server
from tests.support.meters import meter_settings
from tests.support.served import served, status

LIMIT = "[limit]\nphase_a = 25\n"
P1 = telegram(P1_TOTAL | P1_PHASES)
P1_LINE = "[meter]   -5000 W  L1  -7.0 A  L2  -7.0 A  L3  -6.0 A\n"


def table(heading="meter", **keys):
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    return f"[{heading}]\nincludes_chargers = true\n" + "".join(lines)


@pytest.fixture
def check(capsys):
    def run(site, *flags):
        return main(["check", str(site.path), *flags]), "".join(capsys.readouterr())

    return run


def clients_of(port):
    connections = psutil.Process().net_connections()
    return [each.raddr for each in connections if each.laddr.port == port and each.raddr]


@contextmanager
def publishing(site, document):
    """A device that keeps trying, as a real one does while the broker is down."""
    account = site.add_account("meter", "meter")
    login = {"username": account.name, "password": account.password, "ca_pem": site.ca_pem}

    def publish():
        link.publish("m", json.dumps(document))
        time.sleep(0.05)

    link = Link("127.0.0.1", site.config.broker.port, account.name, Inbox(), **login)
    with link, repeating(publish):
        yield


@pytest.mark.parametrize(
    ("kind", "has_plain_port", "warns"),
    [
        ("shelly-3em", False, True),
        ("shelly-3em", True, False),
        ("tasmota", False, True),
        ("shelly-pro-3em", False, False),
    ],
)
def test_device_without_tls_needs_the_plain_port(tmp_path, check, kind, has_plain_port, warns):
    port = free_port() if has_plain_port else None
    site = loopback_site(tmp_path / "site", LIMIT + table(kind=kind, topic="m"), port)
    exit_status, text = check(site)
    assert (exit_status, "set plain_port = 1883" in text) == (0, warns)
    assert "[meter] cannot reach a broker on 127.0.0.1" in text


def test_live_prints_each_meter_by_phase_and_names_one_that_gives_nothing(tmp_path, check):
    with sending(P1) as port, web_server(lambda _: (200, 7.4)) as web:
        meters = [
            table(kind="dsmr", version="5", **port),
            table(
                "circuit.a.meter", kind="http", url=f"http://127.0.0.1:{web['port']}", poll_s=0.1
            ),
            table("circuit.b.meter", kind="han", device=str(tmp_path / "absent")),
        ]
        exit_status, text = check(loopback_site(tmp_path / "s", LIMIT + "".join(meters)), "--live")
    assert text.count(P1_LINE) == text.count("[circuit.a.meter]       7 W  total only\n") == 3
    assert "Warning: [meter]: it shows export" in text
    assert "Warning: [circuit.a.meter]: it reads only 7.4 W" in text
    assert "Warning: [circuit.a.meter]: it gives only a total" in text
    assert "absent does not exist" in text and "[circuit.b.meter] gives no reading" in text
    assert exit_status == 1 and "in order" not in text


def test_live_runs_the_broker_while_no_gateway_does(tmp_path, check, mosquitto_path):
    meter = table(kind="tasmota", topic="m")
    site = loopback_site(tmp_path / "site", 'kind = "managed-mosquitto"\n' + LIMIT + meter)
    with publishing(site, tasmota([230, 460, 6900])):
        exit_status, text = check(site, "--live")
    assert text.count("7590 W  L1   1.0 A  L2   2.0 A  L3  30.0 A") == 3
    assert exit_status == 0 and "more than [limit] allows" in text


def test_live_reads_the_external_broker_and_trusts_no_retained_message(
    tmp_path, check, monkeypatch, mosquitto_path
):
    monkeypatch.setattr(live_meters, "WAIT_S", 1)
    with Mosquitto.open() as broker:
        external = f'[external_broker]\nhost = "127.0.0.1"\nport = {broker.port}\n'
        site = loopback_site(tmp_path / "s", LIMIT + external + table(kind="tasmota", topic="m"))
        with Link("127.0.0.1", broker.port, "m", echo := Inbox()).start(WAIT_S) as device:
            device.subscribe("m")
            device.publish("m", json.dumps(tasmota(900)), retain=True)
            echo.next()
        exit_status, text = check(site, "--live")
    assert exit_status == 1 and "only a retained message" in text
    assert "plain_port" not in text and "cannot reach" not in text


def test_live_leaves_a_running_gateway_its_ports_and_its_links(tmp_path, check, monkeypatch):
    monkeypatch.setattr(live_meters, "STATUS_EVERY_S", 0)
    with sending(P1, "tcp") as adapter:
        meters = table(kind="dsmr", version="5", **adapter)
        meters += table("circuit.a.meter", kind="mqtt", topic="m", phases=[2])
        site = loopback_site(tmp_path / "site", LIMIT + meters)
        with served(site), publishing(site, 2300):
            wait_until(lambda: status(site)["total_w"] and status(site)["circuits"][0]["metered"])
            readers = clients_of(adapter["port"])
            exit_status, text = check(site, "--live")
            assert not [each for each in status(site)["alerts"] if "meter" in each["kind"]]
            assert clients_of(adapter["port"]) == readers != []
    assert exit_status == 0 and "The gateway holds the port of [meter]" in text
    assert text.count(P1_LINE) == text.count("2300 W  L1   0.0 A  L2  10.0 A  L3   0.0 A") == 3


def test_live_names_a_meter_that_is_too_slow(tmp_path, check, monkeypatch):
    monkeypatch.setattr(live_meters, "METER_S", 0.05)
    with web_server(lambda _: (200, 900)) as web:
        meter = table(kind="http", url=f"http://127.0.0.1:{web['port']}", poll_s=0.3, phases=[1])
        _, text = check(loopback_site(tmp_path / "site", LIMIT + meter), "--live")
    assert "have it report every 10 s" in text


def test_live_without_a_meter_is_refused(tmp_path, check):
    exit_status, text = check(loopback_site(tmp_path / "site"), "--live")
    assert exit_status == 2 and "no [meter] for --live" in text


@pytest.mark.parametrize(
    ("sample", "finding"),
    [
        (Sample(2800, [2000, 500, 300], [9, 2.6, 1.8]), None),
        (Sample(690, [230] * 3, [0, 0, 0], whole_amps=True), None),
        (Sample(40, [], [10, 5, 5]), None),
        (Sample(2.8, [2, 0.5, 0.3], [9, 2.6, 1.8]), "only 2.8 W"),
        (Sample(2800, [2000, 500, 300], [90, 26, 18]), "134.0 A in all do not go with 2800 W"),
        (Sample(28000, [], [9, 2.6, 1.8]), "13.4 A in all do not go with 28000 W"),
        (Sample(2800, [-2000, -500, -300]), "add up to -2800 W"),
        (Sample(1800, [2000, -500, 300]), "export only on L2"),
        (Sample(-2800), "change `reversed`"),
        (Sample(2500, [2000, 500, 0]), "L3 is exactly 0 A"),
    ],
)
def test_odd_values_are_named_and_ordinary_ones_are_not(sample, finding):
    found = [text for _, text in diagnosis.about_values(Mounting(230), sample)]
    assert any(finding in text for text in found) if finding else found == []


def test_gateway_logs_once_that_a_phase_is_missing(caplog):
    settings = meter_settings({"kind": "tasmota", "topic": "m", "includes_chargers": True})
    group = Group({"": settings}, lambda _: None, print, 230, "three-phase")
    for _ in range(2):
        group.on_message("m", json.dumps(tasmota([230, 460])).encode(), False)
    assert ["nothing for L3" in each for each in caplog.messages] == [True]
