"""A physical board as a test handles it. The rig plays its charger through a USB serial adapter."""

import json
import threading
from contextlib import ExitStack, closing, suppress

import serial

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.remote import Remote
from lowtide_hil.rig.board import LOG_CHARS, BoardDied, NeedsEmulation, RigBoard
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.openevse import OpenEvse

_READ_S = 0.02


class HardwareBoard(RigBoard):
    charger: OpenEvse

    def __init__(self, rating: Charger, console_port: str, charger_port: str) -> None:
        self.rating = rating
        self.charger = OpenEvse(rating.max_a, rating.volts, len(rating.phases))
        self.boots = 1
        self.link_is_cut = False
        self._log = ""
        self._halted: Remote | None = None
        self._wired = True
        self._closing = threading.Event()
        self._lock = threading.Lock()
        with ExitStack() as exits:
            self.port = exits.enter_context(closing(ConsolePort(console_port)))
            try:
                self._uart = serial.Serial(charger_port, 115200, timeout=_READ_S, exclusive=True)
            except OSError as error:
                raise InputError(
                    f"{charger_port} does not open ({error}): give the adapter on the charger UART"
                ) from None
            exits.enter_context(self._uart)
            self._thread = threading.Thread(target=self._play_charger, daemon=True)
            self._thread.start()
            exits.callback(self._thread.join)
            exits.callback(self._closing.set)
            self.close = exits.pop_all().close

    @property
    def draw_w(self) -> int:
        with self._lock:
            return self.charger.draw_w

    @property
    def console(self) -> str:
        """The end of what the board has printed."""
        if not self._halted:
            self._log = self._log[-LOG_CHARS:] + "".join(f"{n}\n" for n in self.port.lines(0))
        return self._log

    def plug(self, car: Car) -> Car:
        with self._lock:
            return super().plug(car)

    def unplug(self) -> None:
        with self._lock:
            self.charger.unplug()

    def wish(self, **wishes: object) -> None:
        assert not self._halted, "the board has no power"
        self.port.type_line(json.dumps(wishes))

    def cut_link(self, mid_packet: bool = False) -> None:
        """Messages stop both ways, although the board's connection to the broker stays up."""
        if mid_packet:
            raise NeedsEmulation("a physical board's link cannot be cut within a packet")
        self.link_is_cut = True

    def restore_link(self) -> None:
        self.link_is_cut = False

    def cut_power(self, charger_too: bool = True) -> None:
        """Halts the firmware, and keeps its parting command from the charger."""
        self._wired = False
        if not self._halted:
            self.port.halt()
            self._halted = Remote(self.port)
        if charger_too:
            with self._lock:
                self.charger.power(False)

    def restore_power(self) -> None:
        with self._lock:
            self.charger.power(True)
        self._wired = True
        if self._halted:
            self._halted = None
            self.boots += 1
            self.port.restart()

    def elapse(self, seconds: int, supervised: bool) -> None:
        with self._lock:
            self.charger.advance(seconds)
        name = self.rating.name
        if self._halted:
            self._halted.run("")
        elif "Traceback" in self.console and not self.may_crash:
            last_words = self._log[self._log.rindex("Traceback") :].rstrip()
            raise BoardDied(f"board {name} crashed. Its console said:\n{last_words}")
        if not self._thread.is_alive():
            raise LowtideError(f"the adapter on the charger UART of {name} is gone: plug it in")

    def _play_charger(self) -> None:
        with suppress(OSError):  # `elapse` reports it.
            while not self._closing.is_set():
                heard = self._uart.read(self._uart.in_waiting or 1)
                with self._lock:
                    if self._wired:
                        self.charger.receive(heard)
                    reply = self.charger.take_output()
                if self._wired and reply:
                    self._uart.write(reply)
