"""MicroPython itself: whether a board has a fit one, how to get one, and installing an image."""

import importlib.util
import shutil
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import psutil  # type: ignore[import-untyped, unused-ignore]

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing import remote
from lowtide_aggregator.flashing.chips import CHIPS, ESP32, PICO_W, Chip, recognise
from lowtide_aggregator.flashing.console import ConsolePort, NoPrompt

OLDEST = (1, 22)
MPY_VERSION = 6
RETURN_S = 20  # For a drive or a port to appear.

_MOST_BYTES = 16 * 1024 * 1024
_UF2_MAGIC, _RP2040_FAMILY = b"UF2\nWQ]\x9e", 0xE48BFF56
_ESP_MAGIC, _ESP_OFFSET = 0xE9, 0x1000
_PARTITIONS_OFFSET, _PARTITIONS_MAGIC = 0x8000, b"\xaa\x50"


def identify(console: ConsolePort) -> tuple[Chip, remote.Interpreter]:
    """Halt the board, and refuse one that the firmware cannot run on."""
    try:
        console.halt()
    except NoPrompt as error:
        raise InputError(
            f"{error}: check that it is the board's port, and that no other program uses it. "
            f"A new board needs MicroPython first.\n{_instructions(console.port)}"
        ) from None
    found = remote.describe(console)
    version = ".".join(map(str, found.version))
    if found.name != "micropython" or found.version < OLDEST:
        raise InputError(
            f"the board on {console.port} runs {found.name} {version}, and lowtide needs "
            f"MicroPython {OLDEST[0]}.{OLDEST[1]} or later.\n"
            + _instructions(console.port, found.platform)
        )
    if found.mpy & 0xFF != MPY_VERSION:
        raise InputError(
            f"MicroPython {version} on {console.port} cannot load version {MPY_VERSION} of the "
            ".mpy format: upgrade lowtide, or install a 1.x release.\n"
            + _instructions(console.port, found.platform)
        )
    chip = recognise(found.platform, found.machine)
    if chip is None:
        raise InputError(
            f"the board on {console.port} is {found.machine!r}: use an original ESP32 or a Pico W, "
            "each with its own build of MicroPython.\n" + _instructions(console.port)
        )
    return chip, found


def install(image: Path, port: str, say: Callable[[str], object]) -> None:
    """Put MicroPython on the board. One that already has it keeps its files."""
    try:
        with image.open("rb") as file:
            content = file.read(_MOST_BYTES)
    except OSError as error:
        raise InputError(f"--image {image}: {error.strerror}: give a MicroPython image") from None
    if _is_for_pico(content):
        _copy_uf2(content, port, say)
    elif _is_for_esp32(content):
        say(f"Writing {image.name} with esptool.")
        _write_with_esptool(image, port)
    else:
        raise InputError(
            f"--image {image} is not a whole MicroPython image for either board: give the .bin of "
            f"{ESP32.build} or the .uf2 of {PICO_W.build}"
        )
    if not _await(lambda: Path(port).exists()):
        raise LowtideError(
            f"MicroPython is installed, but {port} did not appear: "
            "find the board's port with `mpremote devs`, and flash again without --image"
        )


def _instructions(port: str, platform: str = "") -> str:
    ways = {
        ESP32.key: "  pip install esptool\n"
        f"  python -m esptool --chip esp32 --port {port} erase_flash  # on a new board only\n"
        f"  python -m esptool --chip esp32 --port {port} write_flash {_ESP_OFFSET:#x} FILE.bin",
        PICO_W.key: "  Hold BOOTSEL while you plug the board in.\n"
        "  Copy FILE.uf2 to the drive RPI-RP2.",
    }
    chips = [chip for chip in CHIPS.values() if chip.platform == platform] or CHIPS.values()
    steps = [
        f"{chip.title}: get the latest release from https://micropython.org/download/{chip.build}/"
        f"\n{ways[chip.key]}"
        for chip in chips
    ]
    return "\n".join([*steps, "Or run this command again with --image FILE."])


def _is_for_pico(content: bytes) -> bool:
    if not content.startswith(_UF2_MAGIC) or len(content) < 512:
        return False
    blocks, family = struct.unpack_from("<II", content, 24)
    return bool(family == _RP2040_FAMILY and len(content) >= 512 * blocks)


def _is_for_esp32(content: bytes) -> bool:
    """A boot loader for chip 0, and then a partition table, which an .app-bin lacks."""
    table = _PARTITIONS_OFFSET - _ESP_OFFSET
    has_table = content[table : table + 2] == _PARTITIONS_MAGIC
    return has_table and content[0] == _ESP_MAGIC and content[12:14] == b"\0\0"


def _esptool() -> list[str]:
    if importlib.util.find_spec("esptool"):
        return [sys.executable, "-P", "-m", "esptool"]
    if program := shutil.which("esptool") or shutil.which("esptool.py"):
        return [program]
    raise InputError("--image needs esptool for an ESP32: run `pip install esptool`")


def _write_with_esptool(image: Path, port: str) -> None:
    command = _esptool()
    erase = []
    with closing(ConsolePort(port)) as console:
        try:
            console.halt()
        except NoPrompt:
            erase = ["--erase-all"]  # MicroPython takes another firmware's remains for damage.
    flags = ["--chip", "esp32", "--port", port, "--baud", "460800"]
    written = ["write_flash", *erase, hex(_ESP_OFFSET), str(image.resolve())]
    if subprocess.run([*command, *flags, *written]).returncode:
        raise LowtideError("esptool failed: hold the board's BOOT button while it connects")


def _copy_uf2(content: bytes, port: str, say: Callable[[str], object]) -> None:
    if not _boot_drives():
        with suppress(LowtideError), closing(ConsolePort(port)) as console:
            console.halt()
            if remote.describe(console).platform == PICO_W.platform:
                console.reset(into="bootloader")
        say("Waiting for the drive RPI-RP2.")
        _await(_boot_drives)
    drives = _boot_drives()
    if len(drives) != 1:
        raise InputError(
            f"--image needs one drive RPI-RP2, and {len(drives)} are mounted: hold BOOTSEL while "
            "you plug in this board alone, mount its drive, and run the command again"
        )
    say(f"Copying the image to {drives[0]}.")
    try:
        (drives[0] / "micropython.uf2").write_bytes(content)
    except OSError as error:
        raise LowtideError(f"cannot write to {drives[0]}: {error.strerror}") from None


def _boot_drives() -> list[Path]:
    found = []
    for partition in psutil.disk_partitions():
        with suppress(OSError):
            if b"RPI-RP2" in Path(partition.mountpoint, "INFO_UF2.TXT").read_bytes():
                found.append(Path(partition.mountpoint))
    return found


def _await(condition: Callable[[], object]) -> bool:
    until_s = time.monotonic() + RETURN_S
    while not condition() and time.monotonic() < until_s:
        time.sleep(0.2)
    return bool(condition())
