"""Polling a set of registers over Modbus TCP or RTU."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import serial
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException

from lowtide_aggregator.meters.connection import Connection, Samples
from lowtide_aggregator.meters.meter import Sample, Source
from lowtide_aggregator.meters.values import number
from lowtide_aggregator.settings import Table

TIMEOUT_S = 2
PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
REFUSALS = {
    1: "it lacks this kind of register: check whether they are input or holding registers",
    2: "no such address: addresses count from 0",
    10: "the gateway has no path to the meter: check unit_id",
    11: "the meter behind the gateway is silent: check unit_id and the wiring",
}

Client = ModbusTcpClient | ModbusSerialClient
DataType: TypeAlias = ModbusTcpClient.DATATYPE


@dataclass(frozen=True)
class Register:
    address: int
    type: DataType
    scale: float = 1

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.type.value[1])


@dataclass(frozen=True)
class RegisterMap:
    """With no `power`, the total is the sum of the phases."""

    power: Register | None
    phase_power: tuple[Register, ...]
    phase_current: tuple[Register, ...]
    holding: bool = False
    word_order: Literal["big", "little"] = "big"

    @property
    def addresses(self) -> set[int]:
        registers = (self.power, *self.phase_power, *self.phase_current)
        return {address for each in registers if each for address in each.addresses}

    def decode(self, words: dict[int, int]) -> Sample:
        phase_w = [self._value(each, words) for each in self.phase_power]
        phase_a = [self._value(each, words) for each in self.phase_current]
        total_w = self._value(self.power, words) if self.power else sum(phase_w)
        return Sample(total_w, phase_w, phase_a)

    def _value(self, register: Register, words: dict[int, int]) -> float:
        own = [words[address] for address in register.addresses]
        value = ModbusTcpClient.convert_from_registers(own, register.type, self.word_order)
        name = f"register {register.address}"
        # Meters mark a value that they lack with an end of the integer's range.
        half = 1 << (16 * len(own) - 1)
        marks = (2 * half - 1,) if register.type.name.startswith("U") else (-half, half - 1)
        if isinstance(value, int) and value in marks:
            raise ValueError(f"{name} is {value}, which means that the meter has no value")
        return number(value, name) * register.scale


def connect(table: Table, registers: RegisterMap) -> Source:
    """Read the keys that say where the meter is."""
    if ("host" in table) == ("device" in table):
        cure = 'give either host for Modbus TCP, or device (such as "/dev/ttyUSB0") for RTU'
        raise table.error("host", cure)
    name, open_client = _tcp(table) if "host" in table else _rtu(table)
    unit_id = table.integer("unit_id", 1, low=0 if "host" in table else 1, high=255)
    poll_s = table.number("poll_s", 1.0, low=0.1, high=5)
    return Connection(name, partial(_poll, open_client, unit_id, poll_s, registers))


# Both open the connection themselves, as pymodbus would keep the cause of a failure to its log.
def _tcp(table: Table) -> tuple[str, Callable[[], Client]]:
    host = table.text("host")
    if host.count(":") == 1 or "/" in host or " " in host:
        raise table.error("host", "give only a name or an address; the port has a key of its own")
    port = table.integer("port", 502, low=1, high=65535)

    def open_client() -> Client:
        client = ModbusTcpClient(host, port=port, timeout=TIMEOUT_S, retries=0)
        client.socket = socket.create_connection((host, port), TIMEOUT_S)
        return client

    return f"{host}:{port}", open_client


def _rtu(table: Table) -> tuple[str, Callable[[], Client]]:
    device = table.text("device")
    baud = table.integer("baud", 9600, low=1200, high=921600)
    parity = PARITIES[table.choice("parity", list(PARITIES), "none")]
    stop_bits = table.integer("stop_bits", 1, low=1, high=2)

    def open_client() -> Client:
        client = ModbusSerialClient(device, baudrate=baud, timeout=TIMEOUT_S, retries=0)
        client.socket = serial.Serial(
            device,
            baud,
            parity=parity,
            stopbits=stop_bits,
            timeout=TIMEOUT_S,
            write_timeout=TIMEOUT_S,
            exclusive=True,
        )
        return client

    return device, open_client


def _poll(
    open_client: Callable[[], Client],
    unit_id: int,
    poll_s: float,
    registers: RegisterMap,
    stopping: threading.Event,
) -> Samples:
    with closing(open_client()) as client:
        while not stopping.is_set():
            try:
                yield registers.decode(dict(_read_words(client, unit_id, registers)))
            except ValueError as error:
                yield str(error)
            except ConnectionException:
                raise ConnectionError("the connection was closed") from None
            except ModbusIOException:
                # Reconnect, or a late answer could be taken for that of the next request.
                cure = "check unit_id, the wiring and the line's settings"
                raise TimeoutError(f"no valid answer from unit {unit_id}: {cure}") from None
            stopping.wait(poll_s)


def _read_words(client: Client, unit_id: int, registers: RegisterMap) -> Iterator[tuple[int, int]]:
    read = client.read_holding_registers if registers.holding else client.read_input_registers
    for block in _blocks(registers.addresses):
        reply = read(block.start, count=len(block), device_id=unit_id)
        if reply.isError():
            cause = REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}")
            raise ValueError(f"register {block.start} was refused: {cause}")
        if len(reply.registers) != len(block):
            raise ConnectionError(f"the answer for register {block.start} has the wrong length")
        yield from zip(block, reply.registers, strict=True)


def _blocks(addresses: Iterable[int]) -> list[range]:
    """Runs of neighbours. Many meters refuse a request that spans a gap in their map."""
    blocks: list[range] = []
    for address in sorted(addresses):
        start = blocks.pop().start if blocks and blocks[-1].stop == address else address
        blocks.append(range(start, address + 1))
    return blocks
