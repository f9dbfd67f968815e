"""The far end of a meter's link. Each yields the keys that tell lowtide where it is."""

import asyncio
import json
import os
import select
import socket
import struct
import threading
import time
import tty
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.brokers import WAIT_S, free_port
from tests.support.meter_messages import crc16


@contextmanager
def repeating(step):
    done = threading.Event()

    def run():
        while not done.is_set():
            step()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def far_end(wire, act, port=0):
    """Calls `act(descriptor)` over and over, on a pseudo-terminal or for the newest TCP client."""
    if wire == "serial":
        meter, near = os.openpty()
        tty.setraw(near)
        os.set_blocking(meter, False)
        try:
            with repeating(lambda: act(meter)):
                yield {"device": os.ttyname(near)}
        finally:
            os.close(meter)
            os.close(near)
        return
    clients = []

    def step():
        # Like most adapters, it serves one client and drops it for the next.
        if select.select([listener], [], [], 0 if clients else 0.01)[0]:
            hang_up()
            clients.append(listener.accept()[0])
            clients[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            for client in clients:
                act(client.fileno())
        except OSError:
            hang_up()

    def hang_up():
        while clients:
            clients.pop().close()

    with socket.create_server(("127.0.0.1", port)) as listener:
        try:
            with repeating(step):
                yield {"host": "127.0.0.1", "port": listener.getsockname()[1]}
        finally:
            hang_up()


def sending(data, wire="serial", port=0):
    """A meter that repeats `data`, in two pieces."""

    def send(descriptor):
        for piece in (data[:40], data[40:]):
            if select.select([], [descriptor], [], 0)[1]:
                os.write(descriptor, piece)
            time.sleep(0.02)

    return far_end(wire, send, port)


def rtu_answer(request, words):
    """From the Modbus specification. `words` are by the address of the first."""
    unit, function, start, count = struct.unpack(">BBHH", request[:6])
    known = {at + n: word for at, run in words.items() for n, word in enumerate(run)}
    try:
        wanted = [known[address] for address in range(start, start + count)]
        frame = struct.pack(f">BBB{count}H", unit, function, 2 * count, *wanted)
    except KeyError:
        frame = bytes([unit, function | 0x80, 2])
    return frame + crc16(frame, 0xA001, 0xFFFF).to_bytes(2, "little")


def rtu_meter(words, wire="serial", line=lambda request, answer: [answer]):
    """`line` turns each request and its answer into the pieces that really arrive."""

    def answer(descriptor):
        if select.select([descriptor], [], [], 0.01)[0]:
            if not (request := os.read(descriptor, 8)):
                raise ConnectionError
            assert crc16(request, 0xA001, 0xFFFF) == 0
            for piece in line(request, rtu_answer(request, words)):
                os.write(descriptor, piece)

    return far_end(wire, answer)


@contextmanager
def modbus_server(place=None, inputs=None, holding=None):
    """A pymodbus server on a TCP port or a serial device."""
    place = place or free_port()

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
        yield {"host": "127.0.0.1", "port": place}
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(WAIT_S)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def web_server(answer, tls=None):
    """`answer(request)` gives a status and a document, or the raw bytes to send before closing."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self):
            found = answer(self)
            if isinstance(found, bytes):
                self.close_connection = True
            else:
                body = json.dumps(found[1]).encode()
                found = b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n" % (found[0], len(body))
                found += body
            self.wfile.write(found)

        def handle(self):
            with suppress(OSError):
                super().handle()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.timeout = 0.01
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        with repeating(server.handle_request):
            yield {"host": "127.0.0.1", "port": server.server_port}
