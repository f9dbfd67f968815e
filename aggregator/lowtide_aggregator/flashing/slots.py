"""The firmware's place on a board.

A slot is a folder, `slot1`, `slot2` and so on, with firmware and its settings. main.py starts the
highest. A new one is filled under another name and renamed, which littlefs does atomically. The
slot before it stays until the next flash, so there are never more than two. One that came over the
air and has not passed its trial does not count: it may not work.
"""

import json
import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from lowtide_aggregator.control.about import read_about
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import firmware
from lowtide_aggregator.flashing.remote import Remote
from lowtide_aggregator.flashing.settings import VERSION

_STAGING = "staging"
_FAILED = "failed"
_LEFTOVERS = (_STAGING, _FAILED, "bundle")  # Each may hold passwords.
_MEMORY = "memory.json"
_FOLDER_BLOCKS = 2
_SPARE_BLOCKS = 6  # For main.py, memory.json, and the copy of each that is made before a rename.


def contents(settings: Mapping[str, Any]) -> dict[str, bytes]:
    """The files of a slot, by their path in it."""
    fallback = {key: settings[key] for key in settings if key not in ("broker", "wifi", "soc")}
    return firmware.modules(settings) | {
        "settings.json": _encoded(settings),
        "fallback.json": _encoded(fallback),
    }


class Slots:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        found = (re.fullmatch(r"slot([1-9][0-9]*)", name) for name in remote.names())
        numbers = sorted(int(each[1]) for each in found if each)
        self._slots = [f"slot{number}" for number in numbers]
        proven = [slot for slot in self._slots if not self._is_on_trial(slot)]
        self.current = proven[-1] if proven else None
        self.next = f"slot{max(numbers, default=0) + 1}"

    def settings(self) -> dict[str, Any] | None:
        """What the board runs on, unless it is blank or both its files are damaged."""
        for name in ("settings.json", "fallback.json") if self.current else ():
            stored = self._stored(f"{self.current}/{name}")
            if stored and isinstance(stored.get("name"), str):
                return stored
        return None

    def serial(self) -> int:
        """The highest of any bundle that the board has started."""
        found = (self._remote.read(f"{slot}/about") for slot in (*self._slots, _FAILED))
        abouts = (read_about(each or b"") for each in found)
        return max((each.serial for each in abouts if each), default=0)

    def memory(self) -> dict[str, Any] | None:
        stored = self._stored(_MEMORY)
        return stored if stored and isinstance(stored.get("wishes"), dict) else None

    def check_room(self, files: Mapping[str, bytes]) -> None:
        block_bytes, free = self._remote.space()
        needed = _SPARE_BLOCKS + _FOLDER_BLOCKS * len(_folders(files))
        needed += sum(-(-len(content) // block_bytes) for content in files.values())
        if free < needed:
            free += sum(self._blocks(name, block_bytes) for name in self._spent())
        if free < needed:
            raise InputError(
                "the board's file system is full: the firmware needs "
                f"{needed * block_bytes // 1024} KiB, and {free * block_bytes // 1024} KiB are "
                "free: remove files with `mpremote fs ls` and `mpremote fs rm`"
            )

    def stage(self, files: Mapping[str, bytes]) -> None:
        """Copy the files, and prove that this MicroPython can load them. Nothing starts them."""
        for name in self._spent():
            self._remote.remove(name)
        for folder in _folders(files):
            self._remote.make_folder(folder)
        for name, content in files.items():
            self._remote.write(f"{_STAGING}/{name}", content)
        self._remote.run_apart(
            f"import sys\nsys.path.insert(0, {_STAGING!r})\nfrom lowtide_edge import setup, store\n"
            f"feed()\nstore.load_settings('{_STAGING}/settings.json')"
        )

    def commit(self) -> None:
        self._remote.rename(_STAGING, self.next)

    def roll_back(self) -> None:
        self._remote.rename(self.next, _STAGING)

    def install_loader(self) -> bool:
        """Returns whether another program's main.py was set aside, as main.old."""
        found = self._remote.read("main.py")
        is_foreign = found is not None and b"lowtide_edge" not in found
        if is_foreign:
            self._remote.rename("main.py", "main.old")
        if found != firmware.loader():
            self._remote.replace("main.py", firmware.loader())
        return is_foreign

    def save_memory(self, memory: Mapping[str, Any]) -> None:
        self._remote.replace(_MEMORY, _encoded(memory))

    def forget(self) -> None:
        """Drop all that belonged to the board's earlier identity."""
        for name in (_MEMORY, *_LEFTOVERS, *self._slots):
            self._remote.remove(name)

    def _spent(self) -> list[str]:
        return [*_LEFTOVERS, *(slot for slot in self._slots if slot != self.current)]

    def _is_on_trial(self, slot: str) -> bool:
        return bool(self._remote.value(f"size('{slot}/trial') or size('{slot}/tried')"))

    def _blocks(self, folder: str, block_bytes: int) -> int:
        """At least what removing a folder frees. littlefs keeps a small file in its folder."""
        return int(
            self._remote.run(
                "def blocks(path):\n"
                " if os.stat(path)[0] & 0x4000:\n"
                "  inside = sum(blocks(path + '/' + name) for name in os.listdir(path))\n"
                f"  return {_FOLDER_BLOCKS} + inside\n"
                f" return (size(path) + {block_bytes * 7 // 8 - 1}) // {block_bytes}\n"
                f"print(0 if size({folder!r}) is None else blocks({folder!r}))"
            )
        )

    def _stored(self, path: str) -> dict[str, Any] | None:
        try:
            stored = json.loads(self._remote.read(path) or b"")
        except (ValueError, RecursionError):
            return None
        version = stored.get("version") if isinstance(stored, dict) else None
        if type(version) is int and version > VERSION:
            raise InputError(
                f"{path} on the board has version {version}, from a newer lowtide: "
                "upgrade lowtide on this machine"
            )
        return stored if version == VERSION else None


def _folders(files: Mapping[str, bytes]) -> list[str]:
    parents = {parent for name in files for parent in PurePosixPath(name).parents}
    return sorted(str(_STAGING / parent) for parent in parents)


def _encoded(values: Mapping[str, Any]) -> bytes:
    # MicroPython's json cannot read an escaped surrogate pair, as for an emoji in a network name.
    return json.dumps(values, ensure_ascii=False, separators=(",", ":")).encode()
