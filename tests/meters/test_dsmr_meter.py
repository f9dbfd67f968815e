import os
import select
import threading
import tty
from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import dsmr
from tests.support.meters import Watched

KEY = "0F" * 16
TOTAL = {1: "00.000*kW", 2: "05.000*kW"}
PHASES = {
    **{21: "00.000*kW", 22: "01.700*kW", 31: "007*A"},
    **{41: "00.000*kW", 42: "01.700*kW", 51: "007*A"},
    **{61: "00.000*kW", 62: "01.600*kW", 71: "006*A"},
}
EXPORT = Reading(-5000, (-7, -7, -6))


def telegram(values, checksum=True):
    lines = [f"1-0:{code}.7.0({value})" for code, value in values.items()]
    body = "\r\n".join(["/TST5\\2meter", "", "0-0:1.0.0(000000000000W)", *lines, "!"]).encode()
    crc = 0
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return body + (b"%04X" % crc if checksum else b"") + b"\r\n"


def with_parity(data):
    return bytes(byte | byte.bit_count() % 2 << 7 for byte in data)


def encrypted(data):
    title, counter = b"TSTmeter", b"\0\0\0\1"
    sealed = AESGCM(bytes.fromhex(KEY)).encrypt(title + counter, data, b"\x30" + bytes(16))[:-4]
    return (
        b"\xdb\x08" + title + b"\x82" + (len(sealed) + 5).to_bytes(2) + b"\x30" + counter + sealed
    )


@contextmanager
def sending(data):
    """A pseudo-terminal on which `data` repeats, in two pieces."""
    meter, port = os.openpty()
    tty.setraw(port)
    os.set_blocking(meter, False)
    unplugged = threading.Event()

    def send():
        while not unplugged.is_set():
            for piece in (data[:40], data[40:]):
                if select.select([], [meter], [], 0)[1]:
                    os.write(meter, piece)
                unplugged.wait(0.02)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield os.ttyname(port)
    finally:
        unplugged.set()
        thread.join()
        os.close(meter)
        os.close(port)


@contextmanager
def reading(data, version="5", **keys):
    with sending(data) as port, Watched(kind="dsmr", device=port, version=version, **keys) as meter:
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
        ("hungary", telegram(TOTAL | {31: "7*A", 51: "7*A", 71: "6*A"}), Reading(-5000, (7, 7, 6))),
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
        ("5", telegram(TOTAL | {31: "7*A", 71: "6*A"}), "no INSTANTANEOUS_CURRENT_L2"),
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


@pytest.mark.parametrize(("data", "cure"), [(b"", "the cable"), (b"\x80\x00" * 30, "baud")])
def test_silence_and_noise_are_told_apart(monkeypatch, data, cure):
    monkeypatch.setattr(dsmr, "SILENCE_S", 0.2)
    with reading(data) as watched:
        assert any(cure in watched.next() for _ in range(5))


def test_meter_returns_after_its_cable_is_pulled(tmp_path):
    device = tmp_path / "ttyUSB0"
    with Watched(kind="dsmr", device=str(device), version="5") as watched:
        for _ in range(2):
            assert watched.complaint().startswith(str(device))
            with sending(telegram(TOTAL)) as port:
                device.symlink_to(port)
                assert watched.reading() == Reading(-5000)
                device.unlink()
