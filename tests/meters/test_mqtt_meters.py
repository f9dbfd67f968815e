import json
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import subscription
from lowtide_aggregator.mqtt.link import Link
from tests.support.brokers import WAIT_S, Inbox
from tests.support.meter_messages import AMPS, EXPORT, WATTS, tasmota
from tests.support.meter_messages import SHELLY_STATUS as STATUS
from tests.support.meter_messages import shelly_burst as burst
from tests.support.meters import Watched

GENERIC = {"kind": "mqtt", "topic": "m"}
PHASED = GENERIC | {
    "path": "p",
    "phase_power_paths": ["w.0", "w.1", "w.2"],
    "phase_current_paths": ["a.0", "a.1", "a.2"],
}
TASMOTA = {"kind": "tasmota", "topic": "tele/m/SENSOR"}
PRO = {"kind": "shelly-pro-3em", "topic": "m"}
GEN1 = {"kind": "shelly-3em", "topic": "shellies/m/"}


def notify(components):
    return "m/events/rpc", {"method": "NotifyStatus", "params": {"ts": 1.5, **components}}


EXPORTING = [
    (PHASED, [("m", {"p": -5000, "w": WATTS, "a": AMPS})]),
    (TASMOTA, [("tele/m/SENSOR", tasmota(WATTS, AMPS))]),
    (PRO, [("m/status/em:0", STATUS)]),
    (PRO, [notify({"em:0": STATUS})]),
    (GEN1, burst() * 2),
]


def encode(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


def tell(watched, *messages, retained=False):
    for topic, payload in messages:
        watched.meter.on_message(topic, encode(payload), retained)
    return watched.so_far()


@pytest.fixture(scope="module")
def broker():
    with EmbeddedBroker.open() as broker:
        yield broker


@contextmanager
def linked(broker, name, on_message, topics):
    link = Link("127.0.0.1", broker.port, name, on_message)
    for topic in topics:
        link.subscribe(topic)
    with link.start(WAIT_S):
        yield link


@pytest.fixture
def clock(monkeypatch):
    times_s = [0]
    monkeypatch.setattr(subscription, "monotonic", lambda: times_s[-1])
    return times_s


def test_retained_reading_never_counts_as_fresh(broker):
    watched, echo, arrivals = Watched(kind="mqtt", topic="dead"), Inbox(), Inbox()

    def forward(*message):
        watched.meter.on_message(*message)
        arrivals(*message)

    with linked(broker, "meter", echo, ["dead"]) as device:
        device.publish("dead", b"100", retain=True)
        echo.next()
        for _ in range(2):
            with linked(broker, "gateway", forward, ["dead"]):
                assert arrivals.next() == ("dead", b"100", True)
        with linked(broker, "gateway", forward, ["dead"]):
            device.publish("dead", b"200", retain=True)
            assert watched.next() == Reading(200)


@pytest.mark.parametrize(("table", "messages"), EXPORTING)
def test_retained_messages_and_a_stopped_meter_give_nothing(table, messages):
    with Watched(**table) as watched:
        assert tell(watched, *messages, retained=True) == []
    assert tell(watched, *messages) == []


@pytest.mark.parametrize(("table", "messages"), EXPORTING)
def test_reversed_flips_the_total_and_the_phases(table, messages):
    assert tell(Watched(**table, reversed=True), *messages)[-1] == Reading(5000, (7, 7, 6))


@pytest.mark.parametrize(
    ("keys", "payload", "reading"),
    [
        ({}, b" 0740\n", Reading(740)),
        ({}, b"1e3", Reading(1000)),
        ({"unit": "kW"}, b"-7.5", Reading(-7500)),
        ({"path": "SML.16.7.0"}, {"SML": {"16.7.0": "12.5"}}, Reading(12.5)),
        ({"path": "p"}, b'\xef\xbb\xbf{"p": 0}', Reading(0)),
        ({"phase_power_paths": ["0", "1", "2"]}, [460, -230, 0], Reading(230, (2, -1, 0))),
        ({"phases": [1]}, b"-1150", Reading(-1150, (-5, 0, 0))),
        ({"path": "0", "phase_current_paths": ["1"]}, [-1600, 7], Reading(-1600)),
        ({"phase_power_paths": ["0", "1"]}, [460, 230], Reading(690)),
        (
            {"path": "0", "phase_current_paths": ["1"], "phases": [1], "reversed": True},
            [1600, 7],
            Reading(-1600, (-7, 0, 0)),
        ),
    ],
)
def test_generic_meter_reads_each_layout(keys, payload, reading):
    assert tell(Watched(**GENERIC, **keys), ("m", payload)) == [reading]


@pytest.mark.parametrize(
    "value",
    [b"NaN", b"Infinity", b"1e999", b"9" * 5000, b"true", b"null", b'"nan"', b'"1,5"', b"[1]", b""],
    ids=lambda value: value[:9].decode(),
)
def test_junk_is_a_complaint_and_never_zero(value):
    for table, topic, payload in [
        (GENERIC, "m", value),
        (GENERIC | {"path": "p"}, "m", b'{"p": %s}' % value),
        (TASMOTA, "tele/m/SENSOR", b'{"ENERGY": {"Power": [1, %s]}}' % value),
        (PRO, "m/status/em:0", encode(STATUS).replace(b"-1600", value)),
        (GEN1, "shellies/m/emeter/0/power", value),
    ]:
        [complaint] = tell(Watched(**table), (topic, payload))
        assert complaint.startswith(topic) and len(complaint) < 200


@pytest.mark.parametrize(
    ("keys", "payload", "cause"),
    [
        ({"path": "power"}, {"Power": 1}, 'no power: the keys are ["Power"]'),
        ({"path": "p"}, b"[" * 50000, "is not JSON"),
        ({}, b" " * 70000 + b"x", "longer than"),
        ({"unit": "kW"}, b"1e308", "too large"),
    ],
    ids=["path", "nesting", "length", "overflow"],
)
def test_complaint_names_the_cause(keys, payload, cause):
    assert cause in tell(Watched(**GENERIC, **keys), ("m", payload))[0]


KEYS = st.sampled_from([*STATUS, "p", "w", "a", "ENERGY", "Power", "Current", "params", "em:0"])
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)


@settings(max_examples=50)
@given(st.binary(max_size=20) | DOCUMENTS)
def test_any_message_gives_one_piece_of_news_at_most(payload):
    for table in (GENERIC, PHASED, TASMOTA, PRO, GEN1):
        watched = Watched(**table)
        assert all(len(tell(watched, (each, payload))) <= 1 for each in watched.settings.topics)


def test_tasmotas_plain_numbers_are_a_total_unless_the_site_has_one_phase():
    message = ("tele/m/SENSOR", tasmota(900, 4.5))
    assert tell(Watched(**TASMOTA), message) == [Reading(900)]
    assert tell(Watched(**TASMOTA, phases=[1]), message) == [Reading(900, (4.5, 0, 0))]


def test_shelly_pro_merges_changes_only_with_fresh_parts(clock):
    watched = Watched(**PRO)
    change = notify({"em:0": {"a_act_power": 2300, "a_current": 11}})
    tell(watched, ("m/status/em:0", STATUS), retained=True)
    assert "no b_act_power, c_act_power" in tell(watched, change)[0]
    tell(watched, ("m/status/em:0", STATUS))
    clock.append(9)
    assert tell(watched, change) == [Reading(-1000, (11, -7, -6))]
    assert tell(watched, notify({"emdata:0": {"total_act": 5}}), notify({"em:0": {"id": 0}})) == []
    clock.append(11)
    assert "no b_act_power, c_act_power" in tell(watched, change)[0]


def test_shelly_pro_does_not_fall_back_on_the_value_before_a_bad_one():
    changes = [STATUS, {"b_act_power": None}, {"a_act_power": 5}]
    news = tell(Watched(**PRO), *(notify({"em:0": change}) for change in changes))
    assert [type(each) for each in news] == [Reading, str, str]


def test_shelly_pro_in_the_wrong_profile_is_named():
    assert "triphase" in tell(Watched(**PRO), notify({"em1:0": {"act_power": 5}}))[0]


@pytest.mark.parametrize("joined_at", range(9))
def test_shelly_gen1_gives_one_unmixed_reading_for_each_burst(clock, joined_at):
    watched = Watched(**GEN1)
    tell(watched, *burst([230] * 3, [1] * 3)[joined_at:])
    clock.append(5)
    assert [each.total_w for each in tell(watched, *burst([460] * 3, [2] * 3))] == [1380]
    clock.append(10)
    assert tell(watched, *burst()) == [EXPORT]


def test_shelly_gen1_derives_missing_currents_and_names_a_missing_phase(clock):
    watched = Watched(**GEN1)
    assert tell(watched, *burst([230, 460, -230], [])) == [Reading(460, (1, 2, -1))]
    clock.append(11)
    news = tell(watched, *burst([230, 460], []) * 2)
    assert news and all("no emeter/2/power" in each for each in news)
