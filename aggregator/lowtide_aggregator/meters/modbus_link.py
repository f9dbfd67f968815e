"""Polling a set of registers over Modbus TCP, RTU, or RTU over TCP."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Literal, Self

from pydantic import Field, model_validator

from lowtide_aggregator.meters.connection import Reader, Samples
from lowtide_aggregator.meters.meter import Meter, Report
from lowtide_aggregator.meters.modbus_clients import Client, Refused, Rtu, Tcp
from lowtide_aggregator.meters.ports import Connected, Parity
from lowtide_aggregator.meters.registers import RegisterMap
from lowtide_aggregator.settings import Port, Whole, Wrong

TIMEOUT_S = 2
TRIES = 3
_READ_S = 0.01

# Takes the addresses, and whether they are of holding registers.
Read = Callable[[range, bool], list[int]]


class Polled(Connected):
    """The keys that say how to reach a Modbus meter."""

    serial_keys = ("baud", "parity", "stop_bits")
    network_keys = ("port", "framing")

    port: Port = 502
    framing: Literal["tcp", "rtu"] = "tcp"
    baud: Whole = Field(default=9600, ge=1200, le=921600)
    parity: Parity = "none"
    stop_bits: Whole = Field(default=1, ge=1, le=2)
    unit_id: Whole = Field(default=1, ge=0, le=255)
    poll_s: float = Field(default=1.0, ge=0.1, le=5)
    pause_s: float = Field(default=0.1, ge=0, le=1)

    @abstractmethod
    def register_map(self, read: Read) -> RegisterMap:
        """Asked once on each connection, and again while it raises ValueError."""

    @property
    def _is_rtu(self) -> bool:
        return bool(self.device) or self.framing == "rtu"

    @model_validator(mode="after")
    def _check_unit(self) -> Self:
        if self._is_rtu and not self.unit_id:
            raise Wrong("unit_id", cure="give a whole number from 1 to 255")
        return self

    def _open(self, report: Report) -> Meter:
        return Reader(self.place, self._poll, report)

    def _client(self) -> Client:
        if self.host and not self._is_rtu:
            return Tcp(self.host, self.port, self.unit_id, TIMEOUT_S)
        port = self.connect(_READ_S, self.baud, self.parity, self.stop_bits)
        return Rtu(port, self.unit_id, TIMEOUT_S)

    def _poll(self, stopping: threading.Event) -> Samples:
        with closing(self._client()) as client:
            read, registers = partial(self._read, client, stopping), None
            while not stopping.is_set():
                try:
                    registers = registers or self.register_map(read)
                    words: dict[int, int] = {}
                    for block in registers.blocks:
                        words.update(zip(block, read(block, registers.holding), strict=True))
                    yield registers.decode(words)
                except ValueError as error:
                    yield str(error)
                except TimeoutError as error:
                    yield str(error)
                    # The connection may be half open. A late answer must not reach the next one.
                    stopping.wait(TIMEOUT_S)
                    return
                stopping.wait(self.poll_s - self.pause_s)

    def _read(
        self, client: Client, stopping: threading.Event, block: range, holding: bool
    ) -> list[int]:
        for left in reversed(range(TRIES)):
            if stopping.wait(self.pause_s):
                break
            try:
                if words := client.read(block, holding):
                    return words
            except Refused as refusal:
                if not (refusal.may_pass and left):
                    raise
        cure = "unit_id and framing" if self.host else "unit_id, the wiring and the line's settings"
        raise TimeoutError(f"no valid answer from unit {self.unit_id}: check {cure}")
