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
from lowtide_aggregator.flashing.chips import CHIPS, Chip, EspImage, Uf2Image, recognise
from lowtide_aggregator.flashing.console import ConsolePort, NoPrompt

OLDEST = (1, 22)
MPY_VERSION = 6
RETURN_S = 20  # For a drive or a port to appear.
LEAVE_S = 0.5  # For a port to vanish after a reset.

_MOST_BYTES = 16 * 1024 * 1024
_UF2_MAGIC, _UF2_BLOCK_BYTES = b"UF2\nWQ]\x9e", 512
_ABSOLUTE_FAMILY = 0xE48BFF57  # An RP2350's image may start with one such block.
_ESP_MAGIC = 0xE9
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
            f"the board on {console.port} is {found.machine!r}: use one of these, "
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
    kind = next((chip.image for chip in CHIPS.values() if _is_of(chip.image, content)), None)
    if isinstance(kind, Uf2Image):
        _copy_uf2(content, kind.drive, port, say)
    elif isinstance(kind, EspImage):
        say(f"Writing {image.name} with esptool.")
        _write_with_esptool(image, kind, port)
    else:
        raise InputError(
            f"--image {image} is not a whole MicroPython image for any of the boards: give the "
            f".bin of {_builds(EspImage)}, or the .uf2 of {_builds(Uf2Image)}"
        )
    if not _await(lambda: _opens(port)) and not Path(port).exists():
        raise LowtideError(
            f"MicroPython is installed, but {port} did not appear: press the board's reset button, "
            "find its port with `mpremote devs`, and flash again without --image"
        )


def _builds(kind: type) -> str:
    return " or ".join(chip.build for chip in CHIPS.values() if isinstance(chip.image, kind))


def _instructions(port: str, platform: str = "") -> str:
    chips = [chip for chip in CHIPS.values() if chip.platform == platform] or CHIPS.values()
    steps = [
        f"{chip.title}: get the latest release from https://micropython.org/download/{chip.build}/"
        f"\n{_way_to_install(chip.image, port)}"
        for chip in chips
    ]
    return "\n".join([*steps, "Or run this command again with --image FILE."])


def _way_to_install(kind: EspImage | Uf2Image, port: str) -> str:
    if isinstance(kind, Uf2Image):
        return f"  Hold BOOTSEL while you plug it in, and copy FILE.uf2 to the drive {kind.drive}."
    esptool = f"python -m esptool --chip {kind.target} --port {port}"
    return (
        f"  pip install esptool\n  {esptool} erase_flash  # on a new board only\n"
        f"  {esptool} write_flash {kind.offset:#x} FILE.bin"
    )


def _is_of(kind: EspImage | Uf2Image, content: bytes) -> bool:
    if isinstance(kind, Uf2Image):
        if _uf2_header(content)[1] == _ABSOLUTE_FAMILY:
            content = content[_UF2_BLOCK_BYTES:]
        blocks, family = _uf2_header(content)
        return family in kind.families and len(content) >= _UF2_BLOCK_BYTES * blocks
    # A boot loader for this chip, and then a partition table, which an .app-bin lacks.
    has_table = content.startswith(_PARTITIONS_MAGIC, _PARTITIONS_OFFSET - kind.offset)
    return has_table and struct.unpack_from("<B11xH", content) == (_ESP_MAGIC, kind.chip_id)


def _uf2_header(content: bytes) -> tuple[int, ...]:
    """The number of blocks, and the family."""
    is_block = content.startswith(_UF2_MAGIC) and len(content) >= _UF2_BLOCK_BYTES
    return struct.unpack_from("<II", content, 24) if is_block else (0, 0)


def _opens(port: str) -> bool:
    """A chip that is its own USB device leaves the bus at a reset, and is slow to be let in."""
    time.sleep(LEAVE_S)
    with suppress(InputError), closing(ConsolePort(port)):
        return True
    return False


def _esptool() -> list[str]:
    if importlib.util.find_spec("esptool"):
        return [sys.executable, "-P", "-m", "esptool"]
    if program := shutil.which("esptool") or shutil.which("esptool.py"):
        return [program]
    raise InputError("--image needs esptool for an ESP32: run `pip install esptool`")


def _write_with_esptool(image: Path, kind: EspImage, port: str) -> None:
    command = _esptool()
    erase = []
    with closing(ConsolePort(port)) as console:
        try:
            console.halt()
        except NoPrompt:
            erase = ["--erase-all"]  # MicroPython takes another firmware's remains for damage.
    _await(lambda: _opens(port))  # Closing the console has reset the board.
    flags = ["--chip", kind.target, "--port", port, "--baud", "460800"]
    written = ["write_flash", *erase, hex(kind.offset), str(image.resolve())]
    if subprocess.run([*command, *flags, *written]).returncode:
        raise LowtideError(
            "esptool failed: check that the image is for this chip, hold BOOT while you plug the "
            "board in, and give the port that it has then"
        )


def _copy_uf2(content: bytes, drive: str, port: str, say: Callable[[str], object]) -> None:
    if not _boot_drives(drive):
        with suppress(LowtideError), closing(ConsolePort(port)) as console:
            console.halt()
            if remote.describe(console).platform == "rp2":
                console.reset(into="bootloader")
        say(f"Waiting for the drive {drive}.")
        _await(lambda: _boot_drives(drive))
    drives = _boot_drives(drive)
    if len(drives) != 1:
        raise InputError(
            f"--image needs one drive {drive}, and {len(drives)} are mounted: check that the image "
            "is for this board, hold BOOTSEL while you plug in this board alone, mount its drive, "
            "and run the command again"
        )
    say(f"Copying the image to {drives[0]}.")
    try:
        (drives[0] / "micropython.uf2").write_bytes(content)
    except OSError as error:
        raise LowtideError(f"cannot write to {drives[0]}: {error.strerror}") from None


def _boot_drives(name: str) -> list[Path]:
    found = []
    for partition in psutil.disk_partitions():
        with suppress(OSError):
            if name.encode() in Path(partition.mountpoint, "INFO_UF2.TXT").read_bytes():
                found.append(Path(partition.mountpoint))
    return found


def _await(condition: Callable[[], object]) -> bool:
    until_s = time.monotonic() + RETURN_S
    while not condition() and time.monotonic() < until_s:
        time.sleep(0.2)
    return bool(condition())
