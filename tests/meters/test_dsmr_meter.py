from contextlib import contextmanager

import pytest

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import ports
from tests.support.brokers import free_port
from tests.support.meter_messages import EXPORT, KEY, encrypted, telegram
from tests.support.meter_messages import P1_PHASES as PHASES
from tests.support.meter_messages import P1_TOTAL as TOTAL
from tests.support.meter_wires import sending
from tests.support.meters import Watched


def with_parity(data):
    return bytes(byte | byte.bit_count() % 2 << 7 for byte in data)


@contextmanager
def reading(data, version="5", **keys):
    with sending(data) as place, Watched(kind="dsmr", version=version, **place, **keys) as meter:
        yield meter


@pytest.mark.parametrize(
    ("version", "data", "expected"),
    [
        ("2.2", with_parity(telegram({1: "0001.01*kW", 2: "0000.00*kW"}, False)), Reading(1010)),
        ("3", telegram(TOTAL, False), Reading(-5000)),
        ("4", with_parity(telegram(TOTAL | PHASES)), EXPORT),
        ("4", telegram(TOTAL | PHASES), EXPORT),
        ("5", b"\xff/cut off" + telegram(TOTAL | PHASES), EXPORT),
        ("belgium", telegram(TOTAL | PHASES), EXPORT),
        ("luxembourg", telegram(TOTAL | PHASES), EXPORT),
        ("sweden", telegram(TOTAL | PHASES), EXPORT),
        ("ireland", telegram(TOTAL | PHASES, False), EXPORT),
        ("hungary", telegram(TOTAL | {31: "7*A", 51: "7*A", 71: "6*A"}), EXPORT),
        ("belgium", telegram(TOTAL | {31: "7.0*A", 51: "7.0*A", 71: "6.0*A"}), EXPORT),
        ("5", telegram(TOTAL | {31: "7*A", 71: "6*A"}), Reading(-5000)),
        ("luxembourg-encrypted", encrypted(telegram(TOTAL | PHASES)), EXPORT),
        ("austria-encrypted", encrypted(telegram({1: "0286*W", 2: "0000*W"})), Reading(286)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_version_is_read_from_a_serial_port(version, data, expected):
    with reading(data, version, **({"key": KEY} if "encrypted" in version else {})) as watched:
        assert watched.reading() == expected


def test_power_makes_up_for_whole_amps_on_a_single_phase():
    values = {1: "02.415*kW", 2: "00.000*kW", 21: "02.415*kW", 22: "00.000*kW", 31: "010*A"}
    with reading(telegram(values)) as watched:
        assert watched.reading() == Reading(2415, (10.5, 0, 0))


@pytest.mark.parametrize(
    ("version", "bad", "cause"),
    [
        ("5", telegram(TOTAL).replace(b"05.", b"04."), "checksum"),
        ("5", telegram(TOTAL, False), "check version"),
        ("5", telegram({2: "05.000*kW"}), "no CURRENT_ELECTRICITY_USAGE"),
        ("5", telegram(TOTAL | {1: ""}), "no CURRENT_ELECTRICITY_USAGE"),
        ("5", telegram(TOTAL | {1: "NaN*kW"}), "not a number"),
        ("5", telegram(TOTAL | {1: "x*kW"}), "cannot be parsed"),
        ("5", telegram(TOTAL | PHASES | {51: ""}), "no INSTANTANEOUS_CURRENT_L2"),
        ("3", with_parity(telegram(TOTAL, False)).replace(b"05", b"04"), "parity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_telegram_is_a_complaint_and_the_next_one_counts(version, bad, cause):
    with reading(bad + telegram(TOTAL), version) as watched:
        assert watched.reading() == Reading(-5000)
        assert cause in watched.next()
        assert watched.next() == Reading(-5000)


def test_wrong_key_is_named_but_not_shown():
    with reading(encrypted(telegram(TOTAL)), "austria-encrypted", key="AB" * 16) as watched:
        complaint = watched.next()
    assert "check key" in complaint and "ABAB" not in complaint + repr(watched.settings)


@pytest.mark.parametrize(
    ("data", "cure"), [(b"", "the cable"), (b"\x80\x00" * 30, "baud")], ids=["silence", "noise"]
)
def test_silence_and_noise_are_told_apart(monkeypatch, data, cure):
    monkeypatch.setattr(ports, "SILENCE_S", 0.2)
    with reading(data) as watched:
        assert any(cure in watched.next() for _ in range(5))


def test_meter_returns_after_its_cable_is_pulled(tmp_path):
    device = tmp_path / "ttyUSB0"
    with Watched(kind="dsmr", device=str(device), version="5") as watched:
        for _ in range(2):
            assert watched.complaint().startswith(str(device))
            with sending(telegram(TOTAL)) as place:
                device.symlink_to(place["device"])
                assert watched.reading() == Reading(-5000)
                device.unlink()


def test_meter_on_the_network_outlives_its_adapter():
    port = free_port()
    with Watched(kind="dsmr", host="127.0.0.1", port=port, version="4") as watched:
        assert f"127.0.0.1:{port}: " in (refused := watched.next()) and "refused" in refused
        for _ in range(2):
            with sending(with_parity(telegram(TOTAL | PHASES)), "tcp", port):
                assert watched.reading() == EXPORT
            assert watched.complaint().startswith(f"127.0.0.1:{port}: ")
