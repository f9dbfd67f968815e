"""The files of a halted board. Every call feeds its watchdog.

The firmware's watchdog outlasts Ctrl-C and a soft reset on both chips, and making a second
`machine.WDT` only sets its timeout again. So one is always started here. If this program dies,
that watchdog restarts the board.
"""

import base64
import hashlib
from dataclasses import dataclass
from typing import Any

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.console import ConsolePort

WATCHDOG_MS = 8000
_CHUNK_BYTES = 1536
_MOST_READ_BYTES = 256 * 1024

_DESCRIBE = """\
import sys
i = sys.implementation
more = getattr(i, '_machine', ''), getattr(i, '_mpy', 0)
print(repr((i.name, i.version[:3], sys.platform) + more))
"""
# They collect garbage as often as main.py does, so that a trial of the firmware is a fair one.
_HELPERS = f"""\
import binascii, gc, hashlib, machine, os
gc.threshold(8192)
feed = machine.WDT(timeout={WATCHDOG_MS}).feed
def size(path):
    try:
        return os.stat(path)[6]
    except OSError:
        return None
def digest(path):
    total = hashlib.sha256()
    with open(path, 'rb') as file:
        while data := file.read(512):
            total.update(data)
    return total.digest()
def remove(path):
    feed()
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            remove(path + '/' + name)
        os.rmdir(path)
    else:
        os.remove(path)
"""


@dataclass(frozen=True)
class Interpreter:
    name: str
    version: tuple[int, ...]
    platform: str
    machine: str
    mpy: int


def describe(console: ConsolePort) -> Interpreter:
    """Works on any MicroPython, however old."""
    return Interpreter(*console.run(_DESCRIBE))


class Remote:
    def __init__(self, console: ConsolePort) -> None:
        self._console = console
        console.run(_HELPERS)

    def run(self, code: str) -> Any:
        return self._console.run("feed()\n" + code)

    def run_apart(self, code: str) -> None:
        """Run code that fills the heap, and then go on in a fresh interpreter.

        MicroPython never moves an object, so what such code leaves behind can split the free
        memory into pieces too small for a chunk of a file.
        """
        self.run(code)
        self._console.halt()
        self._console.run(_HELPERS)

    def value(self, expression: str) -> Any:
        return self.run(f"print(repr({expression}))")

    def unique_id(self) -> str:
        return bytes(self.value("machine.unique_id()")).hex()

    def names(self) -> list[str]:
        return list(self.value("os.listdir()"))

    def space(self) -> tuple[int, int]:
        """The size of a block, and how many are free."""
        status = self.value("os.statvfs('/')")
        return status[0], status[3]

    def read(self, path: str) -> bytes | None:
        size = self.value(f"size({path!r})")
        if size is None:
            return None
        self.run(f"file = open({path!r}, 'rb')")
        chunk = f"binascii.b2a_base64(file.read({_CHUNK_BYTES}))"
        starts = range(0, min(size, _MOST_READ_BYTES), _CHUNK_BYTES)
        content = b"".join(base64.b64decode(self.value(chunk)) for _ in starts)
        self.run("file.close()")
        return content

    def write(self, path: str, content: bytes) -> None:
        """Write a file, and check by its hash that the flash holds it."""
        steps = [f"file = open({path!r}, 'wb')\n"]
        for start in range(0, len(content), _CHUNK_BYTES):
            chunk = base64.b64encode(content[start : start + _CHUNK_BYTES])
            self.run("".join(steps) + f"file.write(binascii.a2b_base64({chunk!r}))")
            steps.clear()
        found = self.run("".join(steps) + f"file.close()\nprint(repr(digest({path!r})))")
        if found != hashlib.sha256(content).digest():
            raise LowtideError(
                f"{path} on the board differs from what was sent: "
                "try another cable, and then another board"
            )

    def replace(self, path: str, content: bytes) -> None:
        """A power cut leaves the old content or the new."""
        self.write("staged.tmp", content)
        self.rename("staged.tmp", path)

    def make_folder(self, path: str) -> None:
        self.run(f"os.mkdir({path!r})")

    def rename(self, path: str, new_path: str) -> None:
        self.run(f"os.rename({path!r}, {new_path!r})")

    def remove(self, path: str) -> None:
        """A file, or a folder with all that it holds, if it exists."""
        self.run(f"if size({path!r}) is not None:\n remove({path!r})")
