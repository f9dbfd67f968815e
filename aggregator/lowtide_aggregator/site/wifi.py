"""wifi.toml, which is kept apart so that site.toml holds no secret."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import files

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


def load(path: Path) -> Wifi | None:
    if not path.exists():
        return None
    table = files.read_toml(path)
    name, password = table.raw("name"), table.raw("password")
    table.finish()
    if name in (None, "") and password in (None, ""):
        return None
    return _checked(Wifi(name, "" if password is None else password), f"{path}:")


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
    return isinstance(value, str) and value.isprintable() and low <= len(value.encode()) <= high
