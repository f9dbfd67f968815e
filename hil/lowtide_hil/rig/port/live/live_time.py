"""`time`, on the wall clock. Ticks wrap at 2^30, and Ctrl-C ends a sleep."""

import time as real

import live_console

_PERIOD = 1 << 30
_boot_ms = real.ticks_ms()


def __getattr__(name: str) -> object:
    return getattr(real, name)


def ticks_ms() -> int:
    return (real.ticks_ms() - _boot_ms) % _PERIOD


def ticks_us() -> int:
    return real.ticks_us() % _PERIOD


def ticks_add(ticks: int, delta: int) -> int:
    return (ticks + delta) % _PERIOD


def ticks_diff(later: int, earlier: int) -> int:
    return (later - earlier + _PERIOD // 2) % _PERIOD - _PERIOD // 2


def sleep_ms(duration_ms: int) -> None:
    until_ms = real.ticks_ms() + duration_ms
    while duration_ms >= 0:
        live_console.listen(duration_ms)
        duration_ms = until_ms - real.ticks_ms() - 1


def sleep(duration_s: float) -> None:
    sleep_ms(int(duration_s * 1000))
