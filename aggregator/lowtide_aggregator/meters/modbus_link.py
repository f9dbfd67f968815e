"""Polling a set of registers over Modbus TCP or RTU."""

import socket
import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Annotated, Literal, Self, TypeAlias

import serial
from pydantic import Field, model_validator
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusIOException

from lowtide_aggregator.meters.connection import Reader, Samples
from lowtide_aggregator.meters.meter import Meter, MeterSettings, Report, Sample
from lowtide_aggregator.meters.values import number
from lowtide_aggregator.settings import Port, Text, Whole, Wrong, must

TIMEOUT_S = 2
_BARE_HOST = "give only a name or an address; the port has a key of its own"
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


def _is_bare_host(host: str) -> bool:
    return host.count(":") != 1 and "/" not in host and " " not in host


class Polled(MeterSettings):
    """The keys that say where a Modbus meter is."""

    host: Annotated[Text, must(_is_bare_host, _BARE_HOST)] | None = None
    port: Port = 502
    device: Text | None = None
    baud: Whole = Field(default=9600, ge=1200, le=921600)
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Whole = Field(default=1, ge=1, le=2)
    unit_id: Whole = Field(default=1, ge=0, le=255)
    poll_s: float = Field(default=1.0, ge=0.1, le=5)

    @abstractmethod
    def register_map(self) -> RegisterMap: ...

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        if bool(self.host) == bool(self.device):
            cure = 'give either host for Modbus TCP, or device (such as "/dev/ttyUSB0") for RTU'
            raise Wrong("host", cure=cure)
        for key in ("baud", "parity", "stop_bits") if self.host else ("port",):
            if key in self.model_fields_set:
                raise Wrong(key, cure=f"remove it: it is not for {'TCP' if self.host else 'RTU'}")
        if self.device and not self.unit_id:
            raise Wrong("unit_id", cure="give a whole number from 1 to 255")
        return self

    def _open(self, report: Report) -> Meter:
        return Reader(self.device or f"{self.host}:{self.port}", self._poll, report)

    def _connect(self) -> Client:
        """It opens the connection itself, as pymodbus keeps the cause of a failure to its log."""
        if self.host:
            tcp = ModbusTcpClient(self.host, port=self.port, timeout=TIMEOUT_S, retries=0)
            tcp.socket = socket.create_connection((self.host, self.port), TIMEOUT_S)
            return tcp
        assert self.device
        rtu = ModbusSerialClient(self.device, baudrate=self.baud, timeout=TIMEOUT_S, retries=0)
        rtu.socket = serial.Serial(
            self.device,
            self.baud,
            parity=PARITIES[self.parity],
            stopbits=self.stop_bits,
            timeout=TIMEOUT_S,
            write_timeout=TIMEOUT_S,
            exclusive=True,
        )
        return rtu

    def _poll(self, stopping: threading.Event) -> Samples:
        registers, unit_id = self.register_map(), self.unit_id
        with closing(self._connect()) as client:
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
                stopping.wait(self.poll_s)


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
