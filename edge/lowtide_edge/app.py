"""Start-up, the main loop, and what happens when either fails."""

import gc
import sys
import time

import machine

from lowtide_common import const
from lowtide_edge import store
from lowtide_edge.board import Board
from lowtide_edge.console import log

_WATCHDOG_MS = const(8000)  # The Pico W allows 8,388 at most.
_PASS_MS = const(20)
_AFTER_CRASH_S = const(900)


class Clock:
    """Whole seconds since boot, which neither wrap nor follow the calendar."""

    def __init__(self) -> None:
        self.now_s = 0
        self.quarter = 0
        self._ticks = time.ticks_ms()

    def update(self) -> None:
        whole_s, rest_ms = divmod(time.ticks_diff(time.ticks_ms(), self._ticks), 1000)
        self._ticks = time.ticks_add(self._ticks, whole_s * 1000)
        self.now_s += whole_s
        self.quarter = self.now_s % 2 * 4 + rest_ms // 250


def _start(paths: tuple, now_s: int) -> "Board | None":
    for path in paths:
        try:
            settings = store.load_settings(path)
            board = Board(settings, now_s)
        except Exception as error:
            log(now_s, path, "is damaged:", repr(error) + ". Run lowtide flash again.")
            continue
        gc.collect()
        log(now_s, "self-test ok:", settings["name"], path, gc.mem_free(), "bytes free")
        return board
    return None


def _run(paths: tuple, clock: Clock, watchdog: machine.WDT, until_s: "int | None") -> None:
    board = _start(paths, clock.now_s)
    try:
        while until_s is None or clock.now_s < until_s:
            watchdog.feed()
            clock.update()
            if board:
                board.step(clock.now_s, clock.quarter)
            time.sleep_ms(_PASS_MS)
    except Exception as error:
        sys.print_exception(error)
    finally:
        if board:
            board.charger.stop()


def main(folder: str = "") -> None:
    """Run for ever. `folder` holds the settings, and ends in a slash unless it is empty."""
    clock = Clock()
    watchdog = machine.WDT(timeout=_WATCHDOG_MS)
    # fallback.json is the settings without the link or the SoC source. After a crash the board
    # runs on it for a while, so that a crash that repeats still charges the car.
    _run((folder + "settings.json", folder + "fallback.json"), clock, watchdog, None)
    _run((folder + "fallback.json",), clock, watchdog, clock.now_s + _AFTER_CRASH_S)
    machine.reset()
