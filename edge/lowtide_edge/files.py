"""What a running board reads from its flash and writes to it."""

import json
import os


def read(path: str, size: int = 256) -> bytes:
    """The start of a file, or nothing if there is none."""
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError:
        return b""


def write(path: str, data: bytes, mode: str = "wb") -> None:
    with open(path, mode) as file:
        file.write(data)


def is_on_trial(folder: str) -> bool:
    """Whether this slot came over the air, and has yet to prove itself."""
    return bool(read(folder + "tried"))


def save_memory(memory: dict) -> None:
    flat = memory["stays"]
    stays = [list(flat[start : start + 3]) for start in range(0, len(flat), 3)]
    # littlefs renames atomically, so a power cut leaves the old file or the new one.
    write("memory.new", json.dumps(dict(memory, stays=stays)).encode())
    os.rename("memory.new", "memory.json")
