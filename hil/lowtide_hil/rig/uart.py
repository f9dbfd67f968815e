"""A serial line from a board to an emulated device."""

import os
import select
from typing import Protocol

import serial

WAIT_S = 60  # For something that should take a millisecond, on a machine that may be busy.


class Device(Protocol):
    def receive(self, data: bytes) -> None: ...

    def take_output(self) -> bytes: ...


def readable(descriptor: int, wait_s: float = WAIT_S) -> bool:
    # pyserial's own reads use select(), which fails beyond descriptor 1023: about 60 boards.
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(wait_s * 1000))


class Uart:
    """The board holds the pseudo-terminal's master. The device is on the serial port behind it."""

    def __init__(self, device: Device | None) -> None:
        self.device = device  # None while nothing is connected.
        self.board_end, port = os.openpty()
        self._port = serial.Serial(os.ttyname(port), 115200, timeout=0)
        os.close(port)
        self.sent = self._received = 0

    def read_up_to(self, total: int) -> bool:
        """Pass on the board's output until `total` bytes in all. Returns whether there was any."""
        before = self._received
        while self._received < total and readable(self._port.fileno()):
            data = os.read(self._port.fileno(), total - self._received)
            self._received += len(data)
            if self.device:
                self.device.receive(data)
        return self._received != before

    def flush(self) -> bool:
        """Send what the device has to say. Returns whether there was anything."""
        data = self.device.take_output() if self.device else b""
        if data:
            self.sent += os.write(self._port.fileno(), data)
        return bool(data)

    def close(self) -> None:
        self._port.close()
        os.close(self.board_end)
