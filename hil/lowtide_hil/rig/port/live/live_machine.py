"""`machine`, with the checks that the esp32 and rp2 ports make."""

import sys

import live_console
from live_host import call

_RP2 = sys.argv[3] == "rp2"


def reset() -> None:
    call("reset")


def soft_reset() -> None:
    raise SystemExit


def unique_id() -> bytes:
    return bytes.fromhex(call("unique_id"))


def _checked(pin: "int | str", output: bool) -> "int | str":
    if _RP2:
        exists = pin == "LED" or pin in range(30)
    else:
        exists = pin in range(40) and pin not in (24, 28, 29, 30, 31)
    if not exists:
        raise ValueError("invalid pin")
    if output and not _RP2 and pin >= 34:
        raise ValueError("pin can only be input")
    return pin


class Pin:
    IN, OUT, PULL_UP = 0, 1, 2

    def __init__(
        self, pin: "int | str", mode: int = IN, pull: int = -1, *, value: "int | None" = None
    ) -> None:
        self._pin = _checked(pin, mode == Pin.OUT)
        if value is not None:
            self.value(value)

    def value(self, level: "int | None" = None) -> "int | None":
        live_console.listen()
        if level is None:
            return call("pin_read", self._pin)
        return call("pin_write", self._pin, bool(level))

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)


class UART:
    def __init__(self, number: int, baudrate: int, *, tx: int, rx: int) -> None:
        if number not in ((0, 1) if _RP2 else (1, 2)):
            raise ValueError("UART(%d) does not exist" % number)
        for name, pin, place in (("TX", tx, 0), ("RX", rx, 1)):
            if _RP2 and (pin & 3 != place or (pin + 4 & 8) >> 3 != number):
                raise ValueError("bad %s pin" % name)
        self._pins = (_checked(tx, True), _checked(rx, False))

    def read(self) -> "bytes | None":
        live_console.listen()
        return bytes.fromhex(call("uart_read", *self._pins)) or None

    def write(self, data: bytes) -> int:
        call("uart_write", *self._pins, bytes(data).hex())
        return len(data)


class WDT:
    """As on both chips, a second one changes the timeout, and only a hard reset stops it."""

    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        if _RP2 and timeout > 8388:
            raise ValueError("timeout exceeds 8388")
        call("watchdog_start", timeout)

    def feed(self) -> None:
        call("watchdog_feed")
