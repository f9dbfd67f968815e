import re
import tomllib
from pathlib import Path

import pytest

from lowtide_aggregator import meters
from lowtide_aggregator.errors import InputError
from tests.support.meters import meter_settings

MANUAL = Path(__file__).parents[2] / "docs" / "meters.md"
MQTT = {"kind": "mqtt", "topic": "m"}
SDM = {"kind": "sdm630", "host": "127.0.0.1"}
MAP = SDM | {"kind": "modbus", "registers": "input"}
HTTP = {"kind": "http", "url": "http://127.0.0.1/"}
WIZARD = {"kind": "homewizard", "host": "127.0.0.1"}
P1 = {"kind": "dsmr", "device": "port"}


def test_manual_has_a_working_example_of_each_kind():
    examples = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    parsed = [meter_settings(tomllib.loads(example)["meter"]) for example in examples]
    assert {each.kind for each in parsed} == set(meters.KINDS)
    assert len({each.kind for each in parsed if each.topics}) == 4


def test_whether_the_chargers_are_included_must_be_stated():
    with pytest.raises(InputError, match=r"site.toml \[meter\]: includes_chargers is missing"):
        meter_settings(MQTT)
    assert meter_settings(MQTT | {"includes_chargers": False}).includes_chargers is False


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "shelly"}, 'kind is "shelly": give one of "mqtt", "shelly-pro-3em"'),
        (MQTT | {"reverse": True}, "did you mean reversed?"),
        (MQTT | {"unit": "mW"}, 'give one of "W", "kW"'),
        (MQTT | {"topic": "meters/#"}, "without +, #"),
        (MQTT | {"topic": "lowtide/up/c1"}, "uses that topic itself"),
        ({"kind": "shelly-3em", "topic": "lowtide/grants"}, "uses that topic itself"),
        (MQTT | {"phase_power_paths": ["a", "a", "b"]}, "a different path for each phase"),
        (MQTT | {"phase_power_paths": "abc"}, "a different path for each phase"),
        (MQTT | {"phase_current_paths": ["a"]}, "path is missing"),
        (MQTT | {"phase_current_paths": ["a"], "phase_power_paths": ["b", "c"]}, "as many"),
        ({"kind": "sdm630"}, "give either host"),
        (SDM | {"device": "port"}, "give either host"),
        (SDM | {"host": "127.0.0.1:502"}, "the port has a key of its own"),
        (SDM | {"baud": 9600}, "baud is 9600: remove it: it is not for TCP"),
        (SDM | {"poll_s": 30}, "from 0.1 to 5"),
        (MAP, "power is missing"),
        (MAP | {"power": {"address": 65535, "type": "int32"}}, "[meter.power]: address is 65535"),
        (MAP | {"power": {"address": 1, "type": "int32", "scal": 2}}, "did you mean scale?"),
        (MAP | {"phase_power": {"addresses": [True], "type": "int32"}}, "addresses is [true]"),
        (MQTT | {"phases": 1}, "phases is 1: list the phases at this meter"),
        (MQTT | {"phases": [1, 1]}, "as in [1] or [2, 3, 1]"),
        (MQTT | {"phases": [0]}, "as in [1] or [2, 3, 1]"),
        (SDM | {"host": "127.0.0.1?logging=debug"}, "give only a name or an address"),
        (SDM | {"framing": "rtu", "unit_id": 0}, "from 1 to 255"),
        ({"kind": "sdm630", "device": "port", "framing": "tcp"}, "not for a serial device"),
        ({"kind": "han", "host": "127.0.0.1"}, "port is missing: give the TCP port"),
        ({"kind": "han", "device": "port", "key": "secret"}, "key is wrong: give the 32"),
        (HTTP | {"url": "127.0.0.1/status"}, "url is wrong: give an address such as"),
        (HTTP | {"url": "http://user:secret@127.0.0.1/"}, "without spaces or a password"),
        (HTTP | {"url": "http://127.0.0.1:port/"}, "url is wrong"),
        (HTTP | {"token": "two\nlines"}, "token is wrong"),
        (HTTP | {"password": "secret"}, "username is missing"),
        (WIZARD | {"token": "AB"}, "ca_file is missing: with token, give the file"),
        (WIZARD | {"token": "AB", "ca_file": "absent.pem"}, "give a certificate in PEM format"),
        (P1 | {"version": "6"}, 'give one of "2.2"'),
        (P1 | {"version": "austria-encrypted", "key": "secret"}, "key is wrong: give the 32"),
    ],
)
def test_bad_setting_names_the_key_and_the_cure(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        meter_settings(table | {"includes_chargers": True})
