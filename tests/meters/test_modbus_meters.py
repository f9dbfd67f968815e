import asyncio
import math
import os
import select
import socket
import struct
import threading
import tty
from contextlib import ExitStack, contextmanager

import pytest
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import modbus_link
from tests.support.brokers import WAIT_S, free_port, wait_until
from tests.support.meters import Watched, meter_settings

EXPORT = Reading(-5000, (-7, -7, -6))


def words(layout, *values):
    data = struct.pack(">" + layout, *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def sdm630(total_w=-5000):
    return {0: words("9f", 231, 232, 233, 7, 7, 6, -1700, -1700, -1600), 0x34: words("f", total_w)}


@contextmanager
def serving(place, inputs=None, holding=None):
    """A pymodbus server on a TCP port or a serial device."""

    def block(registers):
        items = (registers or {9999: [0]}).items()
        return [SimData(at, values=values, datatype=DataType.REGISTERS) for at, values in items]

    async def start():
        bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
        device = SimDevice(1, (*bits, block(holding), block(inputs)))
        if isinstance(place, int):
            server = ModbusTcpServer(device, address=("127.0.0.1", place))
        else:
            server = ModbusSerialServer(device, port=place, baudrate=9600)
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(WAIT_S)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def cable():
    """Two pseudo-terminals, joined."""
    (one, one_end), (other, other_end) = os.openpty(), os.openpty()
    tty.setraw(one_end)
    tty.setraw(other_end)
    cut = threading.Event()

    def carry():
        while not cut.is_set():
            for source in select.select([one, other], [], [], 0.02)[0]:
                os.write(other if source == one else one, os.read(source, 512))

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield os.ttyname(one_end), os.ttyname(other_end)
    finally:
        cut.set()
        thread.join()
        for descriptor in (one, one_end, other, other_end):
            os.close(descriptor)


def over_tcp(port, kind="sdm630", **keys):
    return Watched(kind=kind, host="127.0.0.1", port=port, poll_s=0.1, **keys)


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
    with Watched(kind="sdm630", device=str(device), poll_s=0.1) as watched:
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
    with cable() as (near, _), Watched(kind="sdm630", device=near, unit_id=7) as watched:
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
