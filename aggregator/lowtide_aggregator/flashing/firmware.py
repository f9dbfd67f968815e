"""Compiles the firmware modules that one board needs."""

import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mpy_cross

from lowtide_aggregator.errors import LowtideError

PACKAGES = ("lowtide_common", "lowtide_edge")
_LOADER = "lowtide_edge/loader.py"


def sources() -> dict[str, Path]:
    """Every firmware source, by its path on a board."""
    found = {}
    for package in PACKAGES:
        spec = find_spec(package)
        assert spec and spec.origin
        root = Path(spec.origin).parent
        for path in sorted(root.rglob("*.py")):
            found[path.relative_to(root.parent).as_posix()] = path
    return found


def modules(settings: Mapping[str, Any]) -> dict[str, bytes]:
    """The .mpy files for a board with these settings, by their path on the board."""
    chosen = {"chargers": settings["charger"], "soc": settings.get("soc")}
    files = {}
    for name, source in sources().items():
        folder = source.parent.name
        if name == _LOADER:
            continue
        if folder in chosen and not (
            chosen[folder] and source.stem in ("__init__", chosen[folder]["kind"])
        ):
            continue
        files[name.removesuffix(".py") + ".mpy"] = compiled(source, name)
    return files


def loader() -> bytes:
    """A board's main.py, which MicroPython runs only as source."""
    return sources()[_LOADER].read_bytes()


@cache
def compiled(source: Path, name: str) -> bytes:
    """`name` is what tracebacks show. They lack line numbers, which would cost 2 KB of heap."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mpy")
        flags = ("-O3", "-s", name, "-o", str(output))
        process = mpy_cross.run(*flags, str(source), stderr=subprocess.PIPE)
        complaint = process.communicate()[1]
        if process.returncode:
            raise LowtideError(f"mpy-cross cannot compile {name}: {complaint.decode().strip()}")
        return output.read_bytes()
