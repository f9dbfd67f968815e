"""The limits that only the embedded broker has."""

import itertools
import os
import random
import socket
import time
from contextlib import suppress

import pytest

from lowtide_aggregator.broker.connection import READ_PER_S
from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.broker.router import RETAINED_PER_ACCOUNT
from lowtide_aggregator.broker.server import LOGINS_PER_ADDRESS
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.access import BOARD_QUOTA, BURST
from tests.support.brokers import (
    WAIT_S,
    RawClient,
    free_port,
    loopback_site,
    packet,
    string,
    wait_until,
)


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    return tmp_path_factory.mktemp("log") / "stderr"


@pytest.fixture(scope="module")
def site(tmp_path_factory, messages):
    site = loopback_site(tmp_path_factory.mktemp("embedded"), plain_port=free_port())
    for name in ("a", "loud", "eager", "deaf"):
        site.enrol(Charger(name))
    site.add_account("operator", "grid")
    broker = EmbeddedBroker.for_site(site)
    with messages.open("wb") as file:
        kept = os.dup(2)
        os.dup2(file.fileno(), 2)
        try:
            broker.start()
        finally:
            os.dup2(kept, 2)
            os.close(kept)
    with broker:
        yield site
        assert broker.alive
    assert "Traceback" not in messages.read_text()


def login(site, name, **options):
    return RawClient(site.config.broker.plain_port, name, site.access()[name].password, **options)


def test_board_has_a_small_packet_limit_and_the_log_says_so_once(site, messages):
    for _ in range(3):
        client = login(site, "a")
        client.socket.sendall(packet(0x30, length=BOARD_QUOTA.packet_bytes + 1))
        client.wait_for_close()
    login(site, "a").received()
    assert messages.read_text().count("a: refused: a packet of 2049 bytes exceeds 2048") == 1


def test_messages_above_the_rate_are_dropped_even_across_reconnections(site):
    gateway = login(site, "gateway.control")
    gateway.subscribe("lowtide/up/+")
    start_s = time.monotonic()
    for _ in range(2):
        client = login(site, "loud")
        for _ in range(BURST):
            client.publish("lowtide/up/loud", b"x")
        client.received()
    assert BURST <= len(gateway.received()) <= BURST + READ_PER_S * (time.monotonic() - start_s)


def test_message_that_is_acknowledged_is_delivered_even_above_the_rate(site):
    gateway, client = login(site, "gateway.control"), login(site, "eager")
    gateway.subscribe("lowtide/up/+")
    numbers = [number.to_bytes(2) for number in range(1, BURST + 40)]
    client.socket.sendall(
        b"".join(packet(0x32, string("lowtide/up/eager") + each + each) for each in numbers)
    )
    assert [client.read() for _ in numbers] == [(0x40, each) for each in numbers]
    assert [payload for _, payload in gateway.received()] == numbers


def test_board_holds_few_subscriptions(site):
    client = login(site, "a")
    filters = b"".join(string(f"t/{n}") + b"\0" for n in range(BOARD_QUOTA.subscriptions + 1))
    client.socket.sendall(packet(0x82, b"\0\1" + filters))
    assert client.read() == (0x90, b"\0\1" + bytes(BOARD_QUOTA.subscriptions) + b"\x80")


def test_account_retains_a_bounded_number_of_topics(site):
    gateway, client = login(site, "gateway.control"), login(site, "operator")
    gateway.subscribe("lowtide/signal/+")
    numbers, delivered = itertools.count(), []

    def exceeded():
        for _ in range(10):
            client.publish(f"lowtide/signal/{next(numbers)}", b"x", retain=True)
        client.received()
        delivered.extend(gateway.received())
        return len(delivered) > RETAINED_PER_ACCOUNT

    wait_until(exceeded)
    assert len(gateway.subscribe("lowtide/signal/#")) == RETAINED_PER_ACCOUNT


def test_client_that_never_reads_is_dropped(site):
    gateway, deaf = (
        login(site, "gateway.control"),
        login(site, "deaf", will=("lowtide/up/deaf", "x")),
    )
    gateway.subscribe("lowtide/up/deaf")
    deaf.subscribe("lowtide/down/deaf")

    def will_arrived():
        for _ in range(16):
            gateway.publish("lowtide/down/deaf", bytes(60_000))
        return gateway.received()

    wait_until(will_arrived)
    deaf.wait_for_close()


def test_silent_client_is_dropped_after_its_keepalive(site):
    client = login(site, "a", keepalive_s=1)
    assert client.accepted
    assert client.read() is None


def test_garbage_ends_only_its_own_connection(site):
    gateway, seeded = login(site, "gateway.control"), random.Random(1)
    for first_byte in range(256):
        garbage = packet(
            first_byte,
            seeded.choice([b"", string("a"), string(b"\xff")])
            + seeded.randbytes(seeded.randrange(6)),
        )
        stranger = socket.create_connection(("127.0.0.1", site.config.broker.plain_port), WAIT_S)
        for connection in (stranger, login(site, "gateway.web").socket):
            with connection, suppress(ConnectionError):
                connection.sendall(garbage + packet(0xE0))
                while connection.recv(100):
                    pass
    assert gateway.received() == []


def test_one_address_cannot_hold_many_connections_without_logging_in(site):
    address, gateway = ("127.0.0.1", site.config.broker.plain_port), login(site, "gateway.control")
    idle = [socket.create_connection(address, WAIT_S) for _ in range(LOGINS_PER_ADDRESS + 1)]
    assert idle[-1].recv(1) == b""
    assert gateway.received() == []
    for each in idle:
        each.close()
    wait_until(lambda: login(site, "a").accepted)


def test_damaged_roster_leaves_the_accounts_as_they_were(site, messages):
    roster, password = site.path / "roster.json", site.board("a").password
    good = roster.read_bytes()
    roster.write_text("{")
    try:
        wait_until(lambda: "keeping the accounts" in messages.read_text())
        assert RawClient(site.config.broker.plain_port, "a", password).accepted
    finally:
        roster.write_bytes(good)


def test_damaged_key_is_one_clear_error(tmp_path):
    site = loopback_site(tmp_path)
    (tmp_path / "gateway.key").write_text("")
    with pytest.raises(LowtideError, match="gateway.key is damaged"):
        EmbeddedBroker.for_site(site).start()
