"""One run of a free-running board's MicroPython, from a reset to the next."""

import array
import fcntl
import json
import os
import signal
import socket
import subprocess
import termios
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lowtide_hil.rig import micropython

_DEAF_S = 1  # A program that leaves Ctrl-C unread for this long is in a loop that never waits.


class Core:
    def __init__(self, port: Path, keyboard: int, arguments: Sequence[str]) -> None:
        """`keyboard` is the descriptor that the board reads its console from."""
        self.started = False  # Before then, a signal would end the process.
        self._keyboard = keyboard
        self._interrupt_s: float | None = None
        self._request = b""
        self.line, board_end = socket.socketpair()
        with board_end:
            self._process = micropython.start(
                port,
                "live_boot",
                [board_end.fileno()],
                arguments,
                stdin=keyboard,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                cwd=port,
            )
        assert self._process.stdout
        self.screen = self._process.stdout
        os.set_blocking(self.screen.fileno(), False)

    def printed(self) -> bytes:
        """The Unix port leaves it to the terminal to add carriage returns."""
        return (self.screen.read() or b"").replace(b"\n", b"\r\n")

    def request(self) -> list[Any] | None:
        """The board's next call, once it is complete. A board that has died asks for a reset."""
        try:
            data = self.line.recv(65536)
        except OSError:
            data = b""
        if not data:
            return ["reset"]
        self._request += data
        if not self._request.endswith(b"\n"):
            return None
        request, self._request = self._request.splitlines()[-1], b""
        return list(json.loads(request))

    def reply(self, result: object) -> None:
        text = json.dumps(result)
        with suppress(OSError):
            self.line.sendall(f"{len(text):04x}{text}".encode())

    def expect_interrupt(self) -> None:
        self._interrupt_s = self._interrupt_s or time.monotonic() + _DEAF_S

    def interrupt_if_deaf(self) -> None:
        if self._interrupt_s is None:
            return
        unread = array.array("i", [0])
        fcntl.ioctl(self._keyboard, termios.FIONREAD, unread)
        if not unread[0]:
            self._interrupt_s = None
        elif not self.started:
            self._interrupt_s = time.monotonic() + _DEAF_S
        elif time.monotonic() >= self._interrupt_s:
            self._interrupt_s = None
            self._process.send_signal(signal.SIGINT)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self.screen.close()
        self.line.close()
