"""A board's console port, driven through mpremote."""

import ast
import errno
import fcntl
import io
import os
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from termios import error as TerminalError
from typing import Any

import serial
from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport
from serial.tools.list_ports import comports

from lowtide_aggregator.errors import InputError, LowtideError

REPLY_S = 8  # The watchdog allows no call more.
# Opening the port restarts many ESP32 boards, and a Ctrl-C that comes during their boot is lost.
PROMPT_WAITS_S = (1, 2, 4)
_READ_S = 0.1
_LOST = (TransportError, OSError, TerminalError, struct.error)


class NoPrompt(InputError):
    """Nothing on the port answers as MicroPython does."""


class BoardError(LowtideError):
    """The board raised an exception."""


class ConsolePort:
    def __init__(self, port: str) -> None:
        self.port = port
        _check_port(port)
        try:
            self._transport = SerialTransport(port)
        except (TransportError, TerminalError):
            raise _refusal(port) from None
        self._serial = self._transport.serial
        self._serial.write_timeout = REPLY_S
        self._partial = b""

    def halt(self) -> None:
        """Stop whatever runs, and take the raw prompt of a fresh interpreter."""
        self._serial.timeout = _READ_S
        for wait_s in PROMPT_WAITS_S:
            # mpremote prints what it read when it fails.
            with suppress(*_LOST), redirect_stdout(io.StringIO()):
                self._transport.enter_raw_repl(soft_reset=True, timeout_overall=wait_s)
                self._serial.timeout = REPLY_S
                return
        raise NoPrompt(f"nothing on {self.port} answers as MicroPython does")

    def run(self, code: str) -> Any:
        """Run `code`, and return the literal that it printed, if any."""
        self._transport.in_raw_repl = False  # Until the board has answered in full.
        with self._guarded():
            self._transport.exec_raw_no_follow(code)
            printed, traceback = self._reply(), self._reply()
        self._transport.in_raw_repl = True
        if traceback:  # It never quotes the code, so it holds no secret.
            raise BoardError(f"the board on {self.port} failed with {traceback.splitlines()[-1]}")
        try:
            return ast.literal_eval(printed) if printed else None
        except (SyntaxError, ValueError):
            raise self._lost() from None

    def restart(self) -> None:
        """Run main.py afresh. A hard reset would drop a Pico's USB port, and its first lines."""
        with self._guarded():
            self._transport.exit_raw_repl()
            self._serial.write(b"\x04")

    def reset(self, into: str = "reset") -> None:
        """A hard reset, which alone stops the watchdog. `into` is a function of `machine`."""
        self._transport.in_raw_repl = False
        with suppress(*_LOST):
            self._transport.exec_raw_no_follow(f"import machine\nmachine.{into}()")

    def type_line(self, line: str) -> None:
        with self._guarded():
            self._serial.write(line.encode() + b"\r")

    def lines(self, wait_s: float) -> Iterator[str]:
        """What the board prints from now until `wait_s` has passed."""
        until_s = time.monotonic() + wait_s
        with self._guarded():
            self._serial.timeout = min(_READ_S, wait_s)
            while True:
                self._partial = self._partial[-1024:] + self._serial.readline(1024)
                if self._partial.endswith(b"\n"):
                    line, self._partial = self._partial.decode(errors="replace"), b""
                    yield "".join(filter(str.isprintable, line))
                elif not wait_s:
                    return
                if wait_s and time.monotonic() >= until_s:
                    return

    def close(self) -> None:
        """A board is never left halted."""
        if self._transport.in_raw_repl:
            self.reset()
        with suppress(*_LOST):
            # A child that another thread has just forked would hold the lock a moment longer.
            fcntl.flock(self._serial, fcntl.LOCK_UN)
            self._transport.close()
        self._serial.close()

    def _reply(self) -> str:
        """mpremote's own wait has no end while a board that has restarted keeps logging."""
        data: bytes = self._serial.read_until(b"\x04")
        if not data.endswith(b"\x04"):
            raise self._lost()
        return data[:-1].decode(errors="replace").strip()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except _LOST:
            raise self._lost() from None

    def _lost(self) -> LowtideError:
        return LowtideError(
            f"the board on {self.port} stopped answering: check its cable and power, close other "
            "programs that use the port, and run the command again"
        )


def _check_port(port: str) -> None:
    try:
        is_device = stat.S_ISCHR(os.stat(port).st_mode)
    except (OSError, ValueError):
        raise InputError(f"--port {port} does not exist: {_choices()}") from None
    if not is_device:
        raise InputError(f"--port {port} is not a serial port: {_choices()}")


def _refusal(port: str) -> InputError:
    """mpremote hides why a port did not open, so try it once more."""
    number = None
    try:
        serial.Serial(port, exclusive=True).close()
    except (OSError, TerminalError) as error:
        number = getattr(error, "errno", None)
    if number in (errno.EAGAIN, errno.EBUSY):
        return InputError(f"--port {port} is busy: close the program that has it open")
    if number == errno.EACCES:
        return InputError(
            f"--port {port} is closed to this user: "
            "join its group (often dialout), and log in again"
        )
    return InputError(f"--port {port} is not a serial port: {_choices()}")


def _choices() -> str:
    found = sorted(each.device for each in comports() if each.vid is not None)
    if found:
        return f"give one of {', '.join(found)}"
    return "plug the board in with a data cable, or give the port that `lowtide emulate` printed"
