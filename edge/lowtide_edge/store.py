"""The board's files: settings, which `lowtide flash` writes, and what the board has learned."""

import json
import os
import struct

from lowtide_common import const
from lowtide_edge.wishes import merged

VERSION = 1
_MEMORY = "memory.json"
_FIRST_SURE_W = const(3680)  # The power that a car is trusted to take before it has shown more.


class _Stays:
    """A list of stays in a fifth of the heap that lists of numbers take."""

    def __init__(self) -> None:
        self._packed = b""

    def __len__(self) -> int:
        return len(self._packed) // 12

    def __getitem__(self, index: int) -> tuple:
        if index >= len(self):
            raise IndexError
        return struct.unpack_from("<3i", self._packed, 12 * index)

    def append(self, stay: list) -> None:
        self._packed += struct.pack("<3i", *stay)

    def pop(self, index: int) -> None:
        self._packed = self._packed[: 12 * index] + self._packed[12 * index + 12 :]


def _read(path: str) -> dict:
    with open(path) as file:
        content = json.load(file)
    if content["version"] != VERSION:
        raise ValueError("version")
    return content


def load_settings(path: str) -> dict:
    settings = _read(path)
    ranges = {
        "max_a": (6, 80),
        "fallback_a": (0, 80),
        "step_w": (50, 100000),
        "battery_wh": (100, 1000000),
        "efficiency_pct": (50, 100),
        "margin_s": (0, 86400),
        "min_on_s": (0, 3600),
        "min_off_s": (0, 3600),
    }
    for key, (low, high) in ranges.items():
        if type(settings[key]) is not int or not low <= settings[key] <= high:
            raise ValueError(key)
    return settings


def load_memory(settings: dict) -> dict:
    """Wishes and habits. A damaged file is set aside, and the board starts afresh."""
    try:
        memory = _read(_MEMORY)
        memory["wishes"] = merged({}, memory["wishes"])
        numbers, stays = [memory["sure_w"]], memory["stays"]
        for arrived_s, stay_s, used_wh in stays:
            numbers += [arrived_s, stay_s, used_wh]
        if any(type(number) is not int for number in numbers) or memory["sure_w"] < 1:
            raise ValueError("habits")
        memory["stays"] = _Stays()
        for stay in stays:
            memory["stays"].append(stay)
        return memory
    except OSError:
        pass
    except (ValueError, KeyError, TypeError) as error:
        print(_MEMORY, "is damaged:", repr(error))
        os.rename(_MEMORY, "memory.bad")
    return new_memory(settings)


def new_memory(settings: dict) -> dict:
    wishes = merged({}, settings.get("wishes", {}))
    return {"version": VERSION, "wishes": wishes, "stays": _Stays(), "sure_w": _FIRST_SURE_W}


def save_memory(memory: dict) -> None:
    # littlefs renames atomically, so a power cut leaves the old file or the new one.
    with open("memory.new", "w") as file:
        file.write(json.dumps(dict(memory, stays=list(memory["stays"]))))
    os.rename("memory.new", _MEMORY)
