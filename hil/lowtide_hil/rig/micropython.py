"""Finds a MicroPython to run boards on, and gives it stand-ins for their hardware."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing import firmware

HEAP = "128K"


def command() -> list[str]:
    if find_spec("micropython_unix"):
        return [sys.executable, "-P", "-m", "micropython_unix"]
    if path := shutil.which("micropython"):
        return [path]
    raise LowtideError(
        "no MicroPython was found for the emulated boards: "
        "put a `micropython` of version 1.22 or later on PATH"
    )


def install_port(folder: Path, part: str = "") -> None:
    """Compile the stand-ins for the hardware, so that they cost a board's heap little.

    The lock-step board's are in port/, and the free-running board's in its `part` "live".
    """
    folder.mkdir()
    for source in (Path(__file__).with_name("port") / part).glob("*.py"):
        (folder / f"{source.stem}.mpy").write_bytes(firmware.compiled(source, source.name))
