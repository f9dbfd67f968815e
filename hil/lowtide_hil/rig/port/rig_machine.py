"""`machine`: pins, two UARTs on pseudo-terminals, and the watchdog."""

import sys

import wire

reset = wire.reset

_BUTTON_BIT = 1 << 13
_HELD_READS = 10


class Pin:
    IN, OUT, PULL_UP = 0, 1, 2
    _glitches = _lows = 0

    def __init__(self, pin: "int | str", mode: int, pull: int = -1, *, value: int = 0) -> None:
        self._bit = 1 << (29 if pin == "LED" else pin)
        if mode == Pin.OUT:
            self.value(value)

    def value(self, level: "int | None" = None) -> "int | None":
        if level is None:
            return self._read()
        wire.high_outputs = wire.high_outputs & ~self._bit | (self._bit if level else 0)
        return None

    def _read(self) -> int:
        if self._bit == _BUTTON_BIT and Pin._glitches < wire.glitches:
            Pin._glitches += 1
            return 0
        # A level that the rig sets lasts for a step, which is many passes of the main loop.
        is_low = wire.low_inputs & self._bit
        self._lows = self._lows + 1 if is_low else 0
        wire.activity += 0 < self._lows < _HELD_READS
        return int(not is_low)


class UART:
    """UART 1 leads to the charger, and any other to the SoC adapter."""

    awaits_reply = False
    _files = [open(int(descriptor), "r+b") for descriptor in sys.argv[2:4]]  # noqa: SIM115
    _received = [0, 0]

    def __init__(self, number: int, baudrate: int, *, tx: int, rx: int) -> None:
        self._index = int(number != 1)

    def read(self) -> "bytes | None":
        index = self._index
        count = wire.uart_due[index] - UART._received[index]
        if not count:
            return None
        UART._received[index] += count
        wire.activity += 1
        return UART._files[index].read(count)

    def write(self, data: bytes) -> int:
        UART._files[self._index].write(data)
        wire.uart_sent[self._index] += len(data)
        wire.activity += 1
        UART.awaits_reply = True
        return len(data)


class WDT:
    _timeout_ms = _fed_ms = 0

    def __init__(self, *, timeout: int) -> None:
        if timeout > 8388:
            raise ValueError("timeout exceeds 8388")
        WDT._timeout_ms = timeout
        self.feed()

    def feed(self) -> None:
        WDT._fed_ms = wire.now_ms

    @staticmethod
    def check() -> None:
        if WDT._timeout_ms and wire.now_ms - WDT._fed_ms > WDT._timeout_ms:
            reset()
