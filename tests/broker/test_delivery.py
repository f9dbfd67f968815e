"""The open brokers, as the rig uses them, and the link to them."""

import socket
import subprocess
import sys

import pytest

from lowtide_aggregator.broker.process import spare_port
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site.certificates import new_authority
from tests.support.brokers import (
    BROKERS,
    Inbox,
    RawClient,
    broker_class,
    packet,
    string,
    wait_until,
)


@pytest.fixture(scope="module", params=BROKERS)
def kind(request):
    return broker_class(request.param, request)


@pytest.fixture(scope="module")
def broker(kind):
    with kind.open() as running:
        yield running


def link(port, name, on_message, *filters, **options):
    made = Link("127.0.0.1", port, name, on_message, **options)
    for topic_filter in filters:
        made.subscribe(topic_filter)
    return made.start(wait_s=30)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_every_subscriber_gets_every_message_in_order_though_the_sender_leaves(broker):
    inboxes = [Inbox(), Inbox()]
    sent = [(f"order/{n % 7}", b"%d" % n, False) for n in range(1500)]
    with (
        link(broker.port, "one", inboxes[0], "order/#"),
        link(broker.port, "two", inboxes[1], "order/+"),
    ):
        with link(broker.port, "sender", Inbox()) as sender:
            for topic, payload, _ in sent:
                sender.publish(topic, payload)
            sender.publish("order/end", b"end")
        assert [inbox.until(b"end") for inbox in inboxes] == [sent, sent]


def test_only_a_stored_message_is_marked_retained_and_an_empty_one_erases_it(broker):
    inbox, writer = Inbox(), RawClient(broker.port)
    writer.publish("kept/a", b"old", retain=True)
    writer.publish("kept/b", b"gone", retain=True)
    writer.publish("kept/b", b"", retain=True)
    writer.received()
    with link(broker.port, "late", inbox, "kept/#"):
        writer.publish("kept/a", b"new", retain=True)
        assert [inbox.next(), inbox.next()] == [("kept/a", b"old", True), ("kept/a", b"new", False)]


def test_higher_qos_is_acknowledged_and_a_repeat_is_delivered_once(broker):
    reader, writer = RawClient(broker.port, client_id="r"), RawClient(broker.port, client_id="w")
    reader.subscribe("qos")
    for first_byte, body, reply in [
        (0x32, string("qos") + b"\0\1once", (0x40, b"\0\1")),
        (0x34, string("qos") + b"\0\2twice", (0x50, b"\0\2")),
        (0x3C, string("qos") + b"\0\2twice", (0x50, b"\0\2")),
        (0x62, b"\0\2", (0x70, b"\0\2")),
    ]:
        writer.socket.sendall(packet(first_byte, body))
        assert writer.read() == reply
    assert reader.received() == [("qos", b"once"), ("qos", b"twice")]


def test_unsubscribing_ends_delivery(broker):
    client = RawClient(broker.port)
    client.subscribe("leave/+", "stay")
    client.socket.sendall(packet(0xA2, b"\0\2" + string("leave/+")))
    client.publish("leave/a", b"1")
    client.publish("stay", b"2")
    assert client.received() == [("stay", b"2")]


def test_will_goes_out_when_a_link_is_lost_and_not_when_it_stops(broker):
    inbox = Inbox()
    with link(broker.port, "watcher", inbox, "will/+"):
        link(broker.port, "polite", Inbox(), will=("will/polite", "offline")).stop()
        RawClient(broker.port, will=("will/lost", "offline")).close()
        assert inbox.next() == ("will/lost", b"offline", False)


def test_failing_handler_does_not_end_the_link(broker):
    inbox = Inbox()

    def fragile(topic, payload, retained):
        inbox(topic, b"%d" % int(payload), retained)

    with link(broker.port, "fragile", fragile, "number") as made:
        made.publish("number", b"none")
        made.publish("number", b"7")
        assert inbox.next()[1] == b"7"


def test_link_resubscribes_after_a_restart_and_queues_nothing_meanwhile(kind):
    inbox = Inbox()
    with kind.open() as broker, link(broker.port, "stays", inbox, "again") as made:
        broker.kill()
        assert not broker.alive
        wait_until(lambda: not made.connected)
        made.publish("again", b"stale", retain=True)
        broker.start()
        wait_until(lambda: made.connected)
        made.publish("again", b"fresh")
        assert inbox.until(b"fresh") == []


def test_spare_port_is_held_against_others_and_open_to_a_broker(kind):
    port = spare_port()
    with socket.socket() as other, pytest.raises(OSError, match="in use"):
        other.bind(("127.0.0.1", port))
    with kind.open(port):
        assert RawClient(port).accepted


def test_busy_port_is_one_clear_error(kind, broker):
    with pytest.raises(LowtideError, match=f"port {broker.port}: Address already in use"):
        kind.open(broker.port).start()


def test_broker_is_outside_its_parents_group_and_ends_when_the_parent_is_killed(kind):
    program = (
        f"from {kind.__module__} import {kind.__name__} as Broker\n"
        "import os, signal\n"
        "print(Broker.open().start().port, flush=True)\n"
        "signal.signal(signal.SIGINT, lambda *_: print('interrupted', flush=True))\n"
        "os.killpg(0, signal.SIGINT)\n"
        "input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", program], start_new_session=True, **pipes
    ) as parent:
        port = int(parent.stdout.readline())
        assert parent.stdout.readline() == b"interrupted\n"
        assert RawClient(port).accepted
        parent.kill()
    wait_until(lambda: not is_listening(port))


def test_absent_broker_is_one_clear_error():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(LowtideError, match="is unreachable"):
            link(reserved.getsockname()[1], "alone", Inbox())


@pytest.mark.parametrize("ca", [False, True])
def test_mute_broker_is_one_clear_error(ca):
    options = {"ca_pem": new_authority().certificate_pem} if ca else {}
    with socket.create_server(("127.0.0.1", 0)) as mute:
        made = Link("127.0.0.1", mute.getsockname()[1], "alone", Inbox(), **options)
        with pytest.raises(LowtideError, match="did not answer"):
            made.start(wait_s=0.1)
