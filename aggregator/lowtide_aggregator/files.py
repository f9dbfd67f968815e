"""Reading and writing the site's files: private, whole or not at all, and versioned."""

import codecs
import fcntl
import json
import os
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic import Field

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.settings import Section, Whole, parse

FORMAT = 1
TOML_BYTES = 256 * 1024
STORED_BYTES = 256 * 1024 * 1024
RESTORE = "restore it from a backup of the site"


class Versioned(Section):
    """The top of a file."""

    format: Whole = Field(default=FORMAT, ge=1, le=1_000_000)


def read(path: Path, limit_bytes: int = STORED_BYTES) -> bytes:
    try:
        if path.stat().st_size > limit_bytes:
            raise InputError(f"{path} exceeds {limit_bytes // 1024} KiB: is it the right file?")
        return path.read_bytes()
    except OSError as error:
        cure = "run lowtide as the site's owner" if isinstance(error, PermissionError) else RESTORE
        raise InputError(f"{path} cannot be read: {error.strerror}: {cure}") from None


def read_text(path: Path) -> str:
    data = read(path, TOML_BYTES)
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8: save the file as UTF-8") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: {error}: write each setting once, as key = value, "
            'with text in "straight quotes" and numbers like 7.4'
        ) from None
    _check_format(path, parse(Versioned, {"format": values.get("format", FORMAT)}, path).format)
    return values


def read_json(path: Path, limit_bytes: int = STORED_BYTES) -> dict[str, Any]:
    try:
        values = json.loads(read(path, limit_bytes))
    except (ValueError, RecursionError) as error:
        raise damaged(path, error) from None
    if not isinstance(values, dict) or type(values.get("format")) is not int:
        raise damaged(path, "it has no format number")
    _check_format(path, values["format"])
    return values


def revision(path: Path) -> object:
    """A value that differs once the file has been replaced."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged ({cause}): {RESTORE}")


def write_json(path: Path, values: dict[str, Any]) -> None:
    write(path, json.dumps({"format": FORMAT, **values}) + "\n")


def write(path: Path, text: str) -> None:
    """Replace `path` so that a power cut leaves the old file or the new one."""
    with writing(path):
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                give_to_owner(Path(temporary))
                os.fsync(descriptor)
            os.replace(temporary, path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary)
        sync(path.parent)


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir(0o700, exist_ok=True)
        give_to_owner(path)


def sync(folder: Path) -> None:
    with _opened(folder) as descriptor:
        os.fsync(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other writers out. Readers need no lock, because files are replaced whole."""
    with _opened(folder) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LowtideError(
            f"{path} cannot be written: {error.strerror}: check free space and permissions"
        ) from None


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def give_to_owner(path: Path) -> None:
    # A command run with sudo must not lock the gateway's own user out of the site.
    if os.geteuid() == 0:
        folder = path.parent.stat()
        os.chown(path, folder.st_uid, folder.st_gid)


def _check_format(path: Path, number: int) -> None:
    if number > FORMAT:
        raise InputError(
            f"{path} has format {number}, and this lowtide reads up to {FORMAT}: upgrade lowtide"
        )
