"""The kinds of board, and what each pin of theirs can do."""

import re
from dataclasses import dataclass, replace
from typing import TypeAlias

Pin: TypeAlias = int | str

EMULATED = "Emulated"  # The first word of an emulated board's machine name.


@dataclass(frozen=True)
class EspImage:
    target: str  # esptool's name for the chip.
    chip_id: int  # In the boot loader's header.
    offset: int


@dataclass(frozen=True)
class Uf2Image:
    families: tuple[int, ...]
    drive: str  # The boot loader's drive, which has this name in its INFO_UF2.TXT too.


@dataclass(frozen=True)
class Chip:
    key: str
    title: str
    platform: str
    machine: str  # A pattern for `sys.implementation._machine`.
    build: str  # MicroPython's name for it.
    image: EspImage | Uf2Image
    pins: tuple[int, ...]  # Each can be an output, or an input with a pull-up.
    # The UART behind each pair of TX and RX. None where any UART can take any pins.
    uarts: dict[tuple[int, int], int] | None
    unsteady_pins: tuple[int, ...]  # Driven or read at boot, so unfit for a relay or a contact.
    charger_pins: tuple[int, int]
    soc_pins: tuple[int, int]
    relay_pin: int
    plug_pin: int
    button_pin: int
    led_pin: Pin | None
    last_uart: int = 2  # Where any UART can take any pins. UART 0 is then the console.


ESP32 = Chip(
    key="esp32",
    title="ESP32",
    platform="esp32",
    machine=r"with ESP32(-D2WD|-UNICORE)?$",
    build="ESP32_GENERIC",
    image=EspImage("esp32", chip_id=0, offset=0x1000),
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
ESP32_S3 = Chip(
    key="esp32-s3",
    title="ESP32-S3",
    platform="esp32",
    machine=r"with ESP32-?S3[\w-]*$",
    build="ESP32_GENERIC_S3",
    image=EspImage("esp32s3", chip_id=9, offset=0),
    # 19 and 20 are USB, 43 and 44 the console, and 26 to 37 the flash and RAM. 0, 3, 45 and 46
    # decide how the chip boots, and not every build has 47 and 48.
    pins=(1, 2, *range(4, 19), 21, *range(38, 43)),
    uarts=None,
    unsteady_pins=(18, 39, 40, 41, 42),
    charger_pins=(4, 5),
    soc_pins=(6, 7),
    relay_pin=15,
    plug_pin=16,
    button_pin=17,
    led_pin=None,  # The LED on most of these boards needs a serial protocol.
)
ESP32_C3 = Chip(
    key="esp32-c3",
    title="ESP32-C3",
    platform="esp32",
    machine=r"with ESP32-?C3[\w-]*$",
    build="ESP32_GENERIC_C3",
    image=EspImage("esp32c3", chip_id=5, offset=0),
    # 11 to 17 are the flash, 18 and 19 USB, and 20 and 21 the console. 2, 8 and 9 decide how the
    # chip boots.
    pins=(0, 1, 3, 4, 5, 6, 7, 10),
    uarts=None,
    unsteady_pins=(4, 5, 6, 7),
    charger_pins=(4, 5),
    soc_pins=(0, 1),
    relay_pin=10,
    plug_pin=3,
    button_pin=7,
    led_pin=None,
    last_uart=1,
)
PICO_W = Chip(
    key="pico-w",
    title="Pico W",
    platform="rp2",
    machine=r"Pico W with RP2040$",
    build="RPI_PICO_W",
    image=Uf2Image(families=(0xE48BFF56,), drive="RPI-RP2"),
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
PICO_2_W = replace(
    PICO_W,
    key="pico-2-w",
    title="Pico 2 W",
    machine=r"Pico 2 W with RP2350(-RISCV)?$",
    build="RPI_PICO2_W",
    image=Uf2Image(families=(0xE48BFF59, 0xE48BFF5A), drive="RP2350"),  # Arm, and RISC-V.
)
CHIPS = {chip.key: chip for chip in (ESP32, ESP32_S3, ESP32_C3, PICO_W, PICO_2_W)}


def recognise(platform: str, machine: str) -> Chip | None:
    for chip in CHIPS.values():
        if chip.platform == platform and re.search(chip.machine, machine):
            return chip
    return None
