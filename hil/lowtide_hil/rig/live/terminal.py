"""A serial port that other programs open, and that stays the same across reboots."""

import os
import time
import tty
from contextlib import suppress

_UNREAD_S = 1


class Terminal:
    """As a UART's `Device`, it hands the board's bytes to whoever has the port open."""

    def __init__(self) -> None:
        # While one descriptor of the port stays open, programs may come and go.
        self._master, self._port = os.openpty()
        tty.setraw(self._port)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._port)
        self._unsent = b""
        self._moved_s = time.monotonic()

    def fileno(self) -> int:
        return self._master

    def receive(self, data: bytes) -> None:
        self._unsent += data
        with suppress(BlockingIOError):
            self._unsent = self._unsent[os.write(self._master, self._unsent) :]
            self._moved_s = time.monotonic()
        if time.monotonic() - self._moved_s > _UNREAD_S:
            self._unsent = b""  # A serial line does not wait for a listener.

    def take_output(self) -> bytes:
        try:
            return os.read(self._master, 4096)
        except BlockingIOError:
            return b""

    def close(self) -> None:
        os.close(self._master)
        os.close(self._port)
