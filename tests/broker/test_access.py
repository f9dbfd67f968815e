"""One rule set, on both brokers."""

import threading
from contextlib import suppress

import pytest

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import rules
from lowtide_aggregator.site.certificates import new_authority
from tests.support.brokers import (
    BROKERS,
    Inbox,
    RawClient,
    broker_class,
    free_port,
    loopback_site,
    packet,
    string,
    wait_until,
)

SETTINGS = """
[limit]
kw = 100
[meter]
kind = "mqtt"
topic = "house/power"
includes_chargers = true
"""
TOPICS = {
    *("lowtide/call", "lowtide/grants/0", "lowtide/grants/0/more"),
    *("lowtide/up/a", "lowtide/up/b", "lowtide/up/a/more", "lowtide/up/ha"),
    *("lowtide/down/a", "lowtide/down/b", "lowtide/down/ha"),
    *("lowtide/signal/limit", "lowtide/state/a/power", "lowtide/set/a/mode"),
    *("homeassistant/status", "homeassistant/sensor/a/config"),
    *("house/power", "cars/my car/soc", "cars/2/soc", "elsewhere"),
}
RIGHTS = {  # What each may read, and write.
    "a": (
        {"lowtide/call", "lowtide/grants/0", "lowtide/down/a", "cars/my car/soc"},
        {"lowtide/up/a"},
    ),
    "shelly": (set(), {"house/power"}),
    "teslamate": (set(), {"cars/my car/soc", "cars/2/soc"}),
    "operator": (set(), {"lowtide/signal/limit"}),
    "ha": (
        {"lowtide/state/a/power", "homeassistant/status", "homeassistant/sensor/a/config"},
        {"lowtide/set/a/mode", "homeassistant/status", "cars/2/soc"},
    ),
    "gateway.web": (TOPICS, TOPICS),
}


@pytest.fixture(scope="module", params=BROKERS)
def site(request, tmp_path_factory):
    site = loopback_site(tmp_path_factory.mktemp("doors") / "my site", SETTINGS, free_port())
    site.enrol(Charger("a"), "cars/my car/soc")
    for name in ("b", "loud"):
        site.enrol(Charger(name))
    site.enrol(Charger("annex", is_site=True))
    site.add_account("shelly", "meter")
    site.add_account("teslamate", "soc", ["cars/+/soc"])
    site.add_account("operator", "grid")
    site.add_account("ha", "home", ["cars/2/soc"])
    with broker_class(request.param, request).for_site(site) as broker:
        yield site
        assert broker.alive


def login(site, name, password=None, **options):
    password = password or site.access()[name].password
    return RawClient(site.config.broker.port, name, password, ca_pem=site.ca_pem, **options)


def login_once_known(site, name):
    clients = []
    wait_until(lambda: clients.append(login(site, name)) or clients[-1].accepted)
    return clients[-1]


@pytest.fixture
def gateway(site):
    client = login(site, "gateway.control")
    client.subscribe("#")
    yield client
    client.close()


@pytest.mark.parametrize("tls", [True, False])
@pytest.mark.parametrize(
    ("name", "password"), [(None, None), ("stranger", "guess"), ("a", "guess"), ("a", None)]
)
def test_stranger_is_refused(site, tls, name, password):
    broker = site.config.broker
    port, ca_pem = (broker.port, site.ca_pem) if tls else (broker.plain_port, None)
    assert not RawClient(port, name, password, ca_pem=ca_pem).accepted


def test_plain_login_works_only_on_the_plain_port(site):
    broker, password = site.config.broker, site.access()["shelly"].password
    assert RawClient(broker.plain_port, "shelly", password).accepted
    assert not RawClient(broker.port, "shelly", password).accepted


@pytest.mark.parametrize("name", RIGHTS)
def test_account_writes_only_its_own_topics(site, gateway, name):
    client = login(site, name)
    for topic in TOPICS:
        client.publish(topic, b"x")
    client.received()
    assert {topic for topic, _ in gateway.received()} == RIGHTS[name][1]


@pytest.mark.parametrize("filters", [["#"], ["+", "+/+", "+/+/+", "+/+/+/+"], sorted(TOPICS)])
@pytest.mark.parametrize("name", RIGHTS)
def test_account_reads_only_its_own_topics_live_or_retained(site, gateway, name, filters):
    for topic in TOPICS:
        gateway.publish(topic, b"kept", retain=True)
    gateway.received()
    client = login(site, name)
    retained = client.subscribe(*filters)
    for topic in TOPICS:
        gateway.publish(topic, b"", retain=True)
    gateway.received()
    assert {topic for topic, _ in retained} == RIGHTS[name][0]
    assert {topic for topic, _ in client.received()} == RIGHTS[name][0]


@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize("victim", ["a", "gateway.meter"])
def test_nobody_is_knocked_off_by_the_use_of_their_client_id(site, gateway, victim, clean):
    client = login(site, victim)
    client.subscribe("lowtide/down/a")
    assert not login(site, victim, "guess", clean=clean).accepted
    impostor = login(site, "b", client_id=victim, clean=clean)
    gateway.publish("lowtide/down/a", b"for a")
    gateway.received()
    assert client.received() == [("lowtide/down/a", b"for a")]
    assert impostor.received() == []


def test_board_that_rebooted_replaces_its_old_connection(site, gateway):
    old, new = login(site, "a"), login(site, "a")
    old.wait_for_close()
    new.publish("lowtide/up/a", b"back")
    new.received()
    assert gateway.received() == [("lowtide/up/a", b"back")]


def test_will_cannot_reach_a_forbidden_topic(site, gateway):
    login(site, "b", will=("lowtide/call", "forged")).close()
    login(site, "b").received()
    assert gateway.received() == []
    assert gateway.subscribe("lowtide/call") == []


def test_enrolling_and_revoking_take_effect_without_a_restart(site, gateway):
    bystander = login(site, "b")
    first = site.enrol(Charger("new"))
    client = login_once_known(site, "new")
    site.revoke("new")
    client.wait_for_close()
    assert not login(site, "new", first.password).accepted
    site.enrol(Charger("new"))
    login_once_known(site, "new").publish("lowtide/up/new", b"hello")
    assert gateway.read() == (0x30, string("lowtide/up/new") + b"hello")
    assert not login(site, "new", first.password).accepted
    assert bystander.received() == []


def test_revoked_account_loses_its_connection_its_will_and_its_retained_messages(site, gateway):
    site.add_account("former", "grid")
    login_once_known(site, "former")
    client = login(site, "former", will=("lowtide/signal/will", "0"))
    client.publish("lowtide/signal/kept", b"0", retain=True)
    client.received()
    gateway.received()
    site.revoke_account("former")
    client.wait_for_close()
    assert gateway.subscribe("lowtide/signal/+") == []


def test_oversized_packet_is_refused_on_its_header_alone(site, gateway):
    client = login(site, "annex")
    client.publish("lowtide/up/annex", bytes(64 * 1024))
    client.socket.sendall(packet(0x30, length=66 * 1024))
    client.wait_for_close()
    assert gateway.received() == [("lowtide/up/annex", bytes(64 * 1024))]


def test_calls_and_answers_all_get_through_a_flood(site):
    inbox, done, loud = Inbox(), threading.Event(), login(site, "loud")
    burst = packet(0x30, string("lowtide/up/loud") + bytes(100)) * 50

    def flood():
        with suppress(OSError):
            while not done.wait(0.005):
                loud.socket.sendall(burst)

    board = login(site, "b")
    board.subscribe("lowtide/call")
    link = site.link("control", inbox)
    link.subscribe("lowtide/up/+")
    flooder = threading.Thread(target=flood, daemon=True)
    with link.start(wait_s=30):
        flooder.start()
        try:
            assert {inbox.next()[0] for _ in range(200)} == {"lowtide/up/loud"}
            for number in range(20):
                link.publish("lowtide/call", b"%d" % number)
                assert board.read() == (0x30, string("lowtide/call") + b"%d" % number)
                board.publish("lowtide/up/b", b"answer")
                inbox.until(b"answer")
        finally:
            done.set()
    flooder.join()
    login(site, "loud").received()  # Taking its place discards the rest of the flood.


def test_gateway_holds_a_connection_for_each_use(site):
    clients = [login(site, site.gateway_access(use).username) for use in rules.GATEWAY_USES]
    assert [client.received() for client in clients] == [[]] * len(clients)


def test_link_to_the_meters_leaves_the_gateways_own_connected(site):
    running, inbox = login(site, "gateway.meter"), Inbox()
    link = site.meter_link(inbox)
    link.subscribe(site.config.meter_topics[0])
    with link.start(wait_s=30):
        running.publish(site.config.meter_topics[0], b"900")
        assert inbox.next()[1] == b"900"
    assert running.received() == []


def test_link_names_a_wrong_password_and_a_wrong_authority(site):
    address = ("127.0.0.1", site.config.broker.port, "a", Inbox())
    with pytest.raises(LowtideError, match="refused the connection"):
        Link(*address, username="a", password="guess", ca_pem=site.ca_pem).start(wait_s=30)
    with pytest.raises(LowtideError, match="failed TLS"):
        Link(*address, ca_pem=new_authority().certificate_pem).start(wait_s=30)
