"""`time`, on the rig's clock. Ticks wrap at 2^30, as they do on both boards."""

import rig_machine
import wire

_PERIOD = 1 << 30
_QUIET_PASSES = 2

_seen = _quiet = 0


def ticks_ms() -> int:
    return wire.now_ms % _PERIOD


def ticks_add(ticks: int, delta: int) -> int:
    return (ticks + delta) % _PERIOD


def ticks_diff(later: int, earlier: int) -> int:
    return (later - earlier + _PERIOD // 2) % _PERIOD - _PERIOD // 2


def sleep_ms(_duration_ms: int) -> None:
    """Return at once while the firmware is still busy. Once it is idle, sleep until woken."""
    global _seen, _quiet
    rig_machine.WDT.check()
    _quiet = _quiet + 1 if wire.activity == _seen else 0
    _seen = wire.activity
    if _quiet >= _QUIET_PASSES or rig_machine.UART.awaits_reply:
        _quiet, rig_machine.UART.awaits_reply = 0, False
        wire.report()
        wire.listen()
