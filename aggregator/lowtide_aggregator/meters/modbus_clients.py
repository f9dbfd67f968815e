"""One Modbus request and its answer, in the frames of Modbus TCP or of RTU."""

import socket
import struct
from time import monotonic
from typing import Protocol

import serial
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.framer import FramerRTU

_READ_HOLDING, _READ_INPUT, _EXCEPTION = 3, 4, 0x80
_LONGEST_FRAME = 256
_OWED_TIMEOUTS = 1.5  # A retry follows its request by one timeout, and so does its answer.
_REFUSALS = {
    1: "it lacks this kind of register: check whether they are input or holding registers",
    2: "no such address: addresses count from 0",
    6: "the meter is busy",
    10: "the gateway has no path to the meter: check unit_id",
    11: "the meter behind the gateway is silent: check unit_id and the wiring",
}


class Refused(ValueError):
    def __init__(self, block: range, code: int) -> None:
        cause = _REFUSALS.get(code, f"exception {code}")
        super().__init__(f"register {block.start} was refused: {cause}")
        self.may_pass = code in (6, 11)


class Client(Protocol):
    def read(self, block: range, holding: bool) -> list[int] | None:
        """The words, or None if no valid answer came in time. It may raise `Refused`."""

    def close(self) -> None: ...


class Tcp:
    def __init__(self, host: str, port: int, unit_id: int, timeout_s: float) -> None:
        self._unit_id = unit_id
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_s, retries=0)
        # pymodbus would keep the cause of a failure to its log.
        self._client.socket = socket.create_connection((host, port), timeout_s)

    def read(self, block: range, holding: bool) -> list[int] | None:
        client = self._client
        read = client.read_holding_registers if holding else client.read_input_registers
        try:
            reply = read(block.start, count=len(block), device_id=self._unit_id)
        except ConnectionException:
            raise ConnectionError("the connection was closed") from None
        except ModbusIOException:
            return None
        if reply.isError():
            raise Refused(block, reply.exception_code)
        return list(reply.registers) if len(reply.registers) == len(block) else None

    def close(self) -> None:
        if self._client.socket:
            self._client.socket.close()


class Rtu:
    """Looks for the expected answer anywhere in what arrives.

    An RS-485 adapter may echo the request, and a line without bias resistors adds stray bytes
    when it turns round. pymodbus loses the answer to either.
    """

    def __init__(self, port: serial.Serial, unit_id: int, timeout_s: float) -> None:
        self._port, self._unit_id, self._timeout_s = port, unit_id, timeout_s
        self._is_retry = False
        self._owed: dict[int, tuple[range, float]] = {}  # By length: a block, and until when.

    def read(self, block: range, holding: bool) -> list[int] | None:
        # A retry may be answered twice. An answer names no address, so the second one would pass
        # for that of any block of its length.
        earlier, until_s = self._owed.get(len(block), (block, 0))
        while earlier != block and monotonic() < until_s:
            self._port.read(_LONGEST_FRAME)
        words = self._exchange(block, holding)
        if self._is_retry:
            self._owed[len(block)] = (block, monotonic() + _OWED_TIMEOUTS * self._timeout_s)
        self._is_retry = words is None
        return words

    def close(self) -> None:
        self._port.close()

    def _exchange(self, block: range, holding: bool) -> list[int] | None:
        function = _READ_HOLDING if holding else _READ_INPUT
        request = _sealed(struct.pack(">BBHH", self._unit_id, function, block.start, len(block)))
        self._port.reset_input_buffer()
        self._port.write(request)
        data, size, deadline_s = b"", 2 * len(block), monotonic() + self._timeout_s
        while monotonic() < deadline_s:
            data = data[-_LONGEST_FRAME:] + self._port.read(_LONGEST_FRAME)
            # An echo with a stray 0x00 after it has a right checksum, and may look like an answer.
            data = data.replace(request, b"")
            if words := _find(data, bytes([self._unit_id, function, size]), size):
                return list(struct.unpack(f">{len(block)}H", words))
            if code := _find(data, bytes([self._unit_id, function | _EXCEPTION]), 1):
                raise Refused(block, code[0])
        return None


def _sealed(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def _find(data: bytes, header: bytes, size: int) -> bytes | None:
    """The `size` bytes between this header and a checksum that is right for them."""
    start = data.find(header)
    while start >= 0:
        end = start + len(header) + size
        if data.startswith(_sealed(data[start:end]), start):
            return data[end - size : end]
        start = data.find(header, start + 1)
    return None
