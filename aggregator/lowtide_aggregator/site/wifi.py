"""wifi.toml, which is kept apart so that site.toml holds no secret."""

import json
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import Field

from lowtide_aggregator import files
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.settings import parse

_TEXT = """\
# The 2.4 GHz network that `lowtide flash` gives to boards. An open one has an empty password.
format = {format}
name = {name}
password = {password}
"""


@dataclass(frozen=True)
class Wifi:
    name: str
    password: str = field(repr=False)


class _WifiFile(files.Versioned):
    name: str = ""
    password: str = Field(default="", repr=False)


def load(path: Path) -> Wifi | None:
    if not path.exists():
        return None
    stored = parse(_WifiFile, files.read_toml(path), path)
    is_empty = not (stored.name or stored.password)
    return None if is_empty else _checked(Wifi(stored.name, stored.password), f"{path}:")


def save(path: Path, wifi: Wifi | None) -> None:
    chosen = _checked(wifi, "the Wi-Fi") if wifi else Wifi("", "")
    quoted = {key: json.dumps(text, ensure_ascii=False) for key, text in vars(chosen).items()}
    files.write(path, _TEXT.format(format=files.FORMAT, **quoted))


def _checked(wifi: Wifi, where: str) -> Wifi:
    if not _fits(wifi.name, 1, 32):
        raise InputError(f"{where} name is not valid: give text of 1 to 32 bytes")
    if wifi.password != "" and not _fits(wifi.password, 8, 64):
        raise InputError(f"{where} password is not valid: give text of 8 to 64 bytes, or none")
    return wifi


def _fits(value: object, low: int, high: int) -> bool:
    # Real networks have no-break spaces and joined emoji, which `isprintable` would refuse.
    return (
        isinstance(value, str)
        and not any(unicodedata.category(each) in ("Cc", "Cs") for each in value)
        and low <= len(value.encode()) <= high
    )
