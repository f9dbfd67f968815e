"""The two kinds of board, and what each pin of theirs can do."""

import re
from dataclasses import dataclass
from typing import TypeAlias

Pin: TypeAlias = int | str

EMULATED = "Emulated"  # The first word of an emulated board's machine name.


@dataclass(frozen=True)
class Chip:
    key: str
    title: str
    platform: str
    machine: str  # A pattern for `sys.implementation._machine`.
    build: str  # MicroPython's name for it.
    pins: tuple[int, ...]  # Each can be an output, or an input with a pull-up.
    # The UART behind each pair of TX and RX. None where any UART can take any pins.
    uarts: dict[tuple[int, int], int] | None
    unsteady_pins: tuple[int, ...]  # Driven or read at boot, so unfit for a relay or a contact.
    charger_pins: tuple[int, int]
    soc_pins: tuple[int, int]
    relay_pin: int
    plug_pin: int
    button_pin: int
    led_pin: Pin


ESP32 = Chip(
    key="esp32",
    title="ESP32",
    platform="esp32",
    machine=r"with ESP32(-D2WD|-UNICORE)?$",
    build="ESP32_GENERIC",
    # 1 and 3 are the console, 6 to 11 the flash, and 34 to 39 bare inputs. 0 and 12 decide how
    # the chip boots.
    pins=(2, 4, 5, 13, 14, 15, 16, 17, 18, 19, 21, 22, 23, 25, 26, 27, 32, 33),
    uarts=None,
    unsteady_pins=(2, 5, 14, 15),
    charger_pins=(26, 27),
    soc_pins=(32, 33),
    relay_pin=25,
    plug_pin=23,
    button_pin=22,
    led_pin=2,
)
PICO_W = Chip(
    key="pico-w",
    title="Pico W",
    platform="rp2",
    machine=r"Pico W with RP2040$",
    build="RPI_PICO_W",
    pins=(*range(23), 26, 27, 28),  # The radio has the others.
    uarts={(0, 1): 0, (4, 5): 1, (8, 9): 1, (12, 13): 0, (16, 17): 0, (20, 21): 1},
    unsteady_pins=(),
    charger_pins=(4, 5),
    soc_pins=(0, 1),
    relay_pin=14,
    plug_pin=15,
    button_pin=13,
    led_pin="LED",
)
CHIPS = {chip.key: chip for chip in (ESP32, PICO_W)}


def recognise(platform: str, machine: str) -> Chip | None:
    for chip in CHIPS.values():
        if chip.platform == platform and re.search(chip.machine, machine):
            return chip
    return None
