"""A meter's port as a stream of bytes, on a serial adapter or passed on over TCP."""

import re
import threading
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Annotated, ClassVar, Literal, Protocol, Self, TypeAlias

import serial
from pydantic import Field, model_validator

from lowtide_aggregator.meters.meter import MeterSettings
from lowtide_aggregator.settings import Port, Text, Wrong, must

SILENCE_S = 25  # Two missed messages of the slowest meters.
READ_S = 0.1
_WRITE_S = 2
_MOST_BYTES = 4096
_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_BARE_HOST = "give only a name or an address; the port has a key of its own"
KEY_CURE = "give the 32 hexadecimal digits from the grid operator, in quotes"

Key = Annotated[str, Field(pattern="^[0-9A-Fa-f]{32}$", repr=False, description=KEY_CURE)]
Parity: TypeAlias = Literal["none", "even", "odd"]
Host = Annotated[
    Text, must(lambda host: host.count(":") != 1 and not re.search(r"[/ ?#@]", host), _BARE_HOST)
]


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Connected(MeterSettings):
    """The keys that say where the port is."""

    has_one_reader = True  # Also over TCP, where many devices drop one client for the next.
    serial_keys: ClassVar[tuple[str, ...]] = ()
    network_keys: ClassVar[tuple[str, ...]] = ("port",)

    host: Host | None = None
    port: Port | None = None
    device: Text | None = None

    @property
    def place(self) -> str:
        return self.device or address(self.host or "", self.port or 0)

    def connect(
        self, read_s: float, baud: int, parity: Parity = "none", stop_bits: int = 1
    ) -> serial.Serial:
        """Each read takes up to `read_s`. Over TCP, the adapter at the far end sets the line."""
        if self.host:
            url = f"socket://{self.place}"
            try:
                return serial.serial_for_url(url, timeout=read_s, write_timeout=_WRITE_S)
            except serial.SerialException as error:
                raise error.__context__ or error from None
        return serial.Serial(
            self.device,
            baud,
            parity=_PARITIES[parity],
            stopbits=stop_bits,
            timeout=read_s,
            write_timeout=_WRITE_S,
            exclusive=True,
        )

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if bool(self.host) == bool(self.device):
            cure = 'give either host for the network, or device (such as "/dev/ttyUSB0")'
            raise Wrong("host", cure=cure)
        for key in self.serial_keys if self.host else self.network_keys:
            if key in self.model_fields_set:
                other = "TCP" if self.host else "a serial device"
                raise Wrong(key, cure=f"remove it: it is not for {other}")
        if self.host and not self.port:
            raise Wrong("port", cure="give the TCP port on which the adapter passes the data on")
        return self


class Buffer(Protocol):
    """Finds a meter's messages in its bytes."""

    def append(self, data: bytes) -> None: ...

    def get_all(self) -> Iterable[bytes]: ...


def listen(
    port: serial.Serial, buffer: Buffer, stopping: threading.Event, name: str, keys: str
) -> Iterator[bytes]:
    """The messages of a meter that sends unasked. `keys` are those to check if it is noise."""
    heard_s, noise = monotonic(), False
    while not stopping.is_set():
        data = port.read(_MOST_BYTES)
        noise |= bool(data)
        buffer.append(data)
        for message in buffer.get_all():
            heard_s, noise = monotonic(), False
            yield message
        if monotonic() - heard_s > SILENCE_S:
            cure = keys if noise else f"the cable, and that the {name} port is switched on"
            raise TimeoutError(f"no message for {SILENCE_S} s: check {cure}")
