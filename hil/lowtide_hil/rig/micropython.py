"""Finds a MicroPython to run boards on."""

import shutil
import sys
from importlib.util import find_spec

from lowtide_aggregator.errors import LowtideError


def command() -> list[str]:
    if find_spec("micropython_unix"):
        return [sys.executable, "-P", "-m", "micropython_unix"]
    if path := shutil.which("micropython"):
        return [path]
    raise LowtideError(
        "no MicroPython was found for the emulated boards: "
        "put a `micropython` of version 1.22 or later on PATH"
    )
