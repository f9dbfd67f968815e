import itertools
import math
import os
import select
import socket
import threading
import time
import tty
from contextlib import ExitStack, contextmanager

import pytest

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import modbus_link
from tests.support.brokers import WAIT_S, free_port, wait_until
from tests.support.meter_messages import EXPORT, sdm630, sunspec, sunspec_meter, words
from tests.support.meter_wires import far_end, repeating, rtu_answer, rtu_meter
from tests.support.meter_wires import modbus_server as serving
from tests.support.meters import Watched, meter_settings

QUICK = {"poll_s": 0.1, "pause_s": 0}


@contextmanager
def cable():
    """Two pseudo-terminals, joined."""
    (one, one_end), (other, other_end) = os.openpty(), os.openpty()
    tty.setraw(one_end)
    tty.setraw(other_end)

    def carry():
        for source in select.select([one, other], [], [], 0.02)[0]:
            os.write(other if source == one else one, os.read(source, 512))

    try:
        with repeating(carry):
            yield os.ttyname(one_end), os.ttyname(other_end)
    finally:
        for descriptor in (one, one_end, other, other_end):
            os.close(descriptor)


def over_tcp(port, kind="sdm630", **keys):
    return Watched(kind=kind, host="127.0.0.1", port=port, **QUICK, **keys)


def over_rtu(place, kind="sdm630", **keys):
    framing = {"framing": "rtu"} if "host" in place else {}
    return Watched(kind=kind, **place, **framing, **QUICK | keys)


def test_sdm630_over_tcp_outlives_its_server():
    port = free_port()
    with over_tcp(port) as watched:
        assert f"127.0.0.1:{port}: " in (refused := watched.next()) and "refused" in refused
        with serving(port, sdm630()):
            assert watched.reading() == EXPORT
        watched.complaint()
        with serving(port, sdm630(1234.5)):
            assert watched.reading().total_w == 1234.5


def test_sdm630_over_rtu_outlives_its_adapter(tmp_path):
    device = tmp_path / "ttyUSB0"
    with Watched(kind="sdm630", device=str(device), **QUICK) as watched:
        assert "No such file" in watched.next()
        for _ in range(2):
            with cable() as (near, far), serving(far, sdm630()):
                device.symlink_to(near)
                assert watched.reading() == EXPORT
                device.unlink()
            assert watched.complaint().startswith(str(device))


def test_free_register_map_applies_type_scale_and_word_order():
    holding = {
        40: words("i", -50000)[::-1],
        50: words("3h", -17, -17, -16),
        60: words("HxxHxxH", 700, 700, 600),
    }
    port = free_port()
    watched = over_tcp(
        port,
        "modbus",
        registers="holding",
        word_order="low-first",
        power={"address": 40, "type": "int32", "scale": 0.1},
        phase_power={"addresses": [50, 51, 52], "type": "int16", "scale": 100},
        phase_current={"addresses": [60, 62, 64], "type": "uint16", "scale": 0.01},
    )
    with serving(port, holding=holding), watched:
        assert watched.reading() == EXPORT


@pytest.mark.parametrize(
    ("inputs", "data_type", "cause"),
    [
        ({8: words("f", math.nan)}, "float32", "register 8 is NaN"),
        ({8: [0x8000]}, "int16", "has no value"),
        ({8: [0xFFFF, 0xFFFF]}, "uint32", "has no value"),
        ({80: [1]}, "int16", "register 8 was refused: no such address"),
    ],
)
def test_missing_value_is_a_complaint(inputs, data_type, cause):
    port = free_port()
    watched = over_tcp(port, "modbus", registers="input", power={"address": 8, "type": data_type})
    with serving(port, inputs), watched:
        assert cause in watched.next()


def test_silent_meter_is_named(monkeypatch):
    monkeypatch.setattr(modbus_link, "TIMEOUT_S", 0.05)
    with cable() as (near, _), Watched(kind="sdm630", device=near, unit_id=7, **QUICK) as watched:
        assert "no valid answer from unit 7" in watched.next()


def test_stop_does_not_wait_for_a_stuck_read_and_nothing_follows(monkeypatch):
    monkeypatch.setattr(modbus_link, "TIMEOUT_S", 1000)
    before = set(threading.enumerate())
    with ExitStack() as sockets:
        listener = sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
        with over_tcp(listener.getsockname()[1]) as watched:
            assert sockets.enter_context(listener.accept()[0]).recv(99)
        [stuck] = set(threading.enumerate()) - before
    stuck.join(WAIT_S)
    assert not stuck.is_alive() and watched.so_far() == []


def test_failing_callback_does_not_end_the_meter():
    complaints = []

    def complain(text):
        complaints.append(text)
        raise RuntimeError

    table = {"kind": "sdm630", "host": "127.0.0.1", "port": free_port(), "includes_chargers": True}
    meter = meter_settings(table).open(complain, complain, 230)
    meter.start()
    wait_until(lambda: len(complaints) > 1)
    meter.stop()


LINES = {
    "stray byte": lambda request, answer: [b"\x00" + answer + b"\x00"],
    "echo": lambda request, answer: [request, answer],
    "echo and noise": lambda request, answer: [b"\xff" + request + b"\x00", answer[:3], answer],
    "another unit": lambda request, answer: [b"\x02\x84\x02\x32\xc1", answer],
    "byte by byte": lambda request, answer: [bytes([byte]) for byte in request + answer],
}


@pytest.mark.parametrize(("wire", "line"), [*(("serial", n) for n in LINES), ("tcp", "echo")])
def test_rtu_answer_is_found_on_an_untidy_line_without_a_retry(monkeypatch, wire, line):
    monkeypatch.setattr(modbus_link, "TRIES", 1)
    with rtu_meter(sdm630(), wire, LINES[line]) as place, over_rtu(place) as watched:
        assert watched.next() == EXPORT


def test_echo_is_not_taken_for_an_answer_that_starts_alike():
    power = {"address": 0x400, "type": "int32"}  # The echo has 04 where the answer has its length.

    def line(request, answer):
        return [request + b"\x00" + answer]

    with (
        rtu_meter({0x400: words("i", 1234)}, line=line) as place,
        over_rtu(place, "modbus", registers="input", power=power) as watched,
    ):
        assert watched.next() == Reading(1234)


def test_meter_gets_its_pause_after_each_answer():
    times_s = []

    def line(request, answer):
        times_s.append(time.monotonic())
        return [answer]

    with (
        rtu_meter(sdm630(), line=line) as place,
        Watched(kind="sdm630", poll_s=0.1, **place) as watched,
    ):
        assert [watched.next(), watched.next()] == [EXPORT] * 2
    assert min(later - earlier for earlier, later in itertools.pairwise(times_s)) >= 0.1


@pytest.mark.parametrize(
    "spoil", [lambda answer: b"", lambda answer: answer[:5] + b"?" + answer[6:]]
)
def test_lost_or_damaged_answer_is_asked_for_again(monkeypatch, spoil):
    monkeypatch.setattr(modbus_link, "TIMEOUT_S", 0.3)
    monkeypatch.setattr(modbus_link, "TRIES", 100)  # A loaded machine may lose more.
    count = itertools.count()

    def line(request, answer):
        return [answer if next(count) else spoil(answer)]

    with rtu_meter(sdm630(), line=line) as place, over_rtu(place) as watched:
        assert watched.next() == EXPORT


def test_late_answer_is_not_taken_for_that_of_other_registers(monkeypatch):
    monkeypatch.setattr(modbus_link, "TIMEOUT_S", 1)
    count = itertools.count()

    def line(request, answer):
        if (number := next(count)) == 1:  # Both the request and its retry are answered now.
            yield answer
            time.sleep(0.05)
        if number:
            yield answer

    keys = {
        "registers": "input",
        "power": {"address": 8, "type": "int16"},
        "phase_power": {"addresses": [20], "type": "int16"},
    }
    with (
        rtu_meter({8: [999], 20: [230]}, line=line) as place,
        over_rtu(place, "modbus", phases=[1], **keys) as watched,
    ):
        assert watched.next() == Reading(999, (1, 0, 0))


def test_tcp_gateway_is_asked_again_when_its_meter_misses_a_request():
    count = itertools.count()

    def gateway(descriptor):
        if select.select([descriptor], [], [], 0.01)[0] and (request := os.read(descriptor, 12)):
            answer = (
                rtu_answer(request[6:], sdm630())[:-2] if next(count) % 3 == 2 else b"\1\x84\x0b"
            )
            os.write(descriptor, request[:4] + len(answer).to_bytes(2) + answer)

    with far_end("tcp", gateway) as place, over_tcp(place["port"]) as watched:
        assert watched.next() == EXPORT


def test_rtu_refusal_is_named():
    with rtu_meter({}) as place, over_rtu(place) as watched:
        assert "register 6 was refused: no such address" in watched.next()


NO_POWERS = [None] * 3


@pytest.mark.parametrize(
    ("registers", "keys", "expected"),
    [
        (sunspec(sunspec_meter(203)), {}, EXPORT),
        (sunspec(sunspec_meter(213), base=50000), {}, EXPORT),
        (sunspec(sunspec_meter(203, watts=NO_POWERS), base=0), {}, EXPORT),
        (sunspec(sunspec_meter(214, watts=NO_POWERS)), {}, EXPORT),
        (sunspec(sunspec_meter(203, 5000, [1700, 1700, 1600])), {"reversed": True}, EXPORT),
        (sunspec(sunspec_meter(203, 10), sunspec_meter(203)), {"number": 2}, EXPORT),
        (sunspec(sunspec_meter(201, 1600, [1600, 0, 0], [7, 0, 0])), {}, Reading(1600)),
        (sunspec(sunspec_meter(203, watts_scale=-0x8000)), {}, "has no value"),
        (sunspec(sunspec_meter(203, watts_scale=400)), {}, "out of range"),
        (sunspec(sunspec_meter(213, None)), {}, "is NaN"),
        (sunspec(), {}, "no meter 1, only the SunSpec models 1, 103"),
        ({40000: [0, 0]}, {}, "no SunSpec map"),
    ],
)
def test_sunspec_meter_is_found_and_scaled(registers, keys, expected):
    with serving(holding=registers) as place, over_tcp(place["port"], "sunspec", **keys) as watched:
        news = watched.next()
    assert expected in news if isinstance(expected, str) else news == expected


def test_sunspec_scale_may_change_with_every_reading():
    registers = sunspec(sunspec_meter(203))
    with rtu_meter(registers) as place, over_rtu(place, "sunspec") as watched:
        assert watched.next() == EXPORT
        registers |= sunspec(sunspec_meter(203, watts_scale=2))
        wait_until(lambda: watched.next().total_w == -50000)
