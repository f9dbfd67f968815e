"""An emulated board with its charger, as a test handles it."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.flashing import firmware, slots
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.elm327 import Elm327
from lowtide_hil.rig.devices.openevse import OpenEvse
from lowtide_hil.rig.process import Process
from lowtide_hil.rig.tap import Tap
from lowtide_hil.rig.uart import Uart

RELAY_PIN, PLUG_PIN, BUTTON_PIN, LED_PIN = 14, 15, 13, 2

# The emulated car's own request, which gives its SoC in parts per million.
EXACT_SOC = {
    "kind": "elm327", "uart": 2, "tx": 17, "rx": 16, "baud": 38400, "header": "7E2",
    "request": "220101", "start": 0, "length": 3, "multiply": 1, "add": 0, "divide": 10000,
}  # fmt: skip


def default_settings(rating: Charger, broker_port: int) -> dict[str, Any]:
    openevse = {"kind": "openevse", "uart": 1, "tx": 4, "rx": 5}
    contact = {"kind": "contact", "pin": RELAY_PIN, "plug_pin": PLUG_PIN}
    return {
        "version": 1,
        "name": rating.name,
        "wifi": {"ssid": "rig", "password": ""},
        "broker": {"host": "127.0.0.1", "port": broker_port, "password": "", "ca": ""},
        "charger": openevse if rating.modulates else contact,
        "soc": EXACT_SOC,
        "max_a": rating.max_a,
        "fallback_a": rating.fallback_a,
        "step_w": rating.step_w,
        "battery_wh": 60000,
        "efficiency_pct": 90,
        "margin_s": 1800,
        "min_on_s": 300,
        "min_off_s": 300,
        "led_pin": LED_PIN,
        "button_pin": BUTTON_PIN,
    }


class Board:
    """What a test does to a board takes effect at the rig's next `advance`."""

    def __init__(
        self,
        rating: Charger,
        settings: dict[str, Any],
        flash: Path,
        port: Path,
        tap: Tap,
        clock_ms: Callable[[], int],
    ) -> None:
        self.rating = rating
        self.flash = flash  # The board's file system.
        self.tap = tap
        kind = OpenEvse if rating.modulates else Contact
        self.charger: OpenEvse | Contact = kind(rating.max_a, rating.volts, len(rating.phases))
        self.adapter = Elm327(lambda: self.charger.car)
        self.uarts: list[Uart] = []
        self.process: Process | None = None
        self.boots = 0
        self.boot_ticks_ms = 0  # What `ticks_ms` reads at the next boot.
        self.may_crash = False  # Otherwise a traceback on the console ends the run.
        self.button_pressed = False
        self.wifi_up = True
        self.needs_pass = False
        self._port, self._clock_ms = port, clock_ms
        self._ticks_offset_ms = self._outputs = self._earlier_connections = 0
        self._earlier_log = ""
        files = {f"slot1/{name}": content for name, content in slots.contents(settings).items()}
        files["main.py"] = firmware.loader()
        for name, content in files.items():
            (flash / name).parent.mkdir(parents=True, exist_ok=True)
            (flash / name).write_bytes(content)

    @property
    def contactor_closed(self) -> bool:
        return self.charger.contactor_closed

    @property
    def draw_w(self) -> int:
        return self.charger.draw_w

    @property
    def led(self) -> bool:
        return bool(self._outputs >> LED_PIN & 1)

    @property
    def console(self) -> str:
        """The end of what the board has printed."""
        if self.process:
            self.process.read_console(0.02)
        return self._earlier_log + (self.process.log if self.process else "")

    def plug(self, car: Car) -> Car:
        self.charger.plug(car)
        return car

    def unplug(self) -> None:
        self.charger.unplug()

    def wish(self, **wishes: object) -> None:
        """Type the driver's wishes on the console."""
        assert self.process, "the board has no power"
        self.process.type_line(json.dumps(wishes))
        self.needs_pass = True

    def cut_link(self, mid_packet: bool = False) -> None:
        self.tap.cut(mid_packet)

    def restore_link(self) -> None:
        self.tap.restore()

    def cut_power(self, charger_too: bool = True) -> None:
        if self.process:
            self.process.kill()
            self._earlier_log, self.process = self.process.log, None
        while self.uarts:
            self.uarts.pop().close()
        self.tap.drop_board()
        self._set_outputs(0)
        if charger_too and isinstance(self.charger, OpenEvse):
            self.charger.power(False)

    def restore_power(self) -> None:
        if isinstance(self.charger, OpenEvse):
            self.charger.power(True)
        if self.process:
            return
        self.boots += 1
        self._ticks_offset_ms = self.boot_ticks_ms - self._clock_ms()
        self._earlier_connections = self.tap.connection
        self.uarts.append(Uart(self.charger if isinstance(self.charger, OpenEvse) else None))
        self.uarts.append(Uart(self.adapter))
        seed = zlib.crc32(f"{self.rating.name} {self.boots}".encode()) >> 2
        self.process = Process(self.rating.name, self.flash, self._port, self.uarts, seed)
        self.needs_pass = True

    def free_heap_bytes(self) -> int:
        assert self.process, "the board has no power"
        self.process.say("heap")
        return int(self.process.reply()[0])

    def wake(self) -> bool:
        """Let the firmware run, if it has anything to look at. `await_idle` must follow."""
        spoken = [uart.flush() for uart in self.uarts]
        if not self.process or not (self.needs_pass or any(spoken)):
            return False
        low_inputs = self.button_pressed << BUTTON_PIN | bool(self.charger.car) << PLUG_PIN
        self.process.say(
            self._clock_ms() + self._ticks_offset_ms, int(self.wifi_up), low_inputs,
            self.uarts[0].sent, self.uarts[1].sent,
            self.tap.sent, int(self.tap.closed), self.process.lines_typed,
        )  # fmt: skip
        return True

    def await_idle(self) -> None:
        assert self.process
        words = self.process.reply()
        if "Traceback" in self.process.read_console() and not self.may_crash:
            raise self.process.died("crashed")
        if words == [b"reset"]:
            self.cut_power(charger_too=False)
            self.restore_power()
            return
        outputs, *uart_totals, connection, is_open, total = map(int, words)
        # A write to a UART ends a board's turn early, so it gets another.
        self.needs_pass = False
        for uart, uart_total in zip(self.uarts, uart_totals, strict=True):
            self.needs_pass |= uart.read_up_to(uart_total)
        self._set_outputs(outputs)
        self.tap.follow(self._earlier_connections + connection, bool(is_open), total)
        self.needs_pass |= self.tap.closed

    def close(self) -> None:
        self.cut_power()
        self.tap.close()

    def _set_outputs(self, outputs: int) -> None:
        self._outputs = outputs
        if isinstance(self.charger, Contact):
            self.charger.enable(bool(outputs >> RELAY_PIN & 1))
