"""A flash chip, kept in a file."""

import fcntl
import hashlib
import os
from pathlib import Path

from lowtide_aggregator.errors import InputError

PICO_W_BYTES = 848 * 1024  # The smaller of the two boards' file systems.
_ERASED = b"\xff"


class Storage:
    def __init__(self, path: Path, size_bytes: int = PICO_W_BYTES) -> None:
        self.path = path.resolve()
        # The same file is the same board.
        self.unique_id = hashlib.sha256(os.fsencode(self.path)).hexdigest()[:12]
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(
                f"{path}: {error.strerror}: give a file to keep the board in"
            ) from None
        try:
            self._claim(path, size_bytes)
        except InputError:
            self.close()
            raise

    def write(self, offset: int, data: bytes) -> None:
        os.pwrite(self._file, data, offset)

    def erase(self, offset: int, count: int) -> None:
        self.write(offset, _ERASED * count)

    def close(self) -> None:
        os.close(self._file)

    def _claim(self, path: Path, size_bytes: int) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise InputError(f"{path} is in use by another board: give another file") from None
        start = os.pread(self._file, 8192, 0) if self.path.is_file() else b"?"
        if not start:
            self.erase(0, size_bytes)
        # A board formats whatever it cannot mount. Either of two blocks has littlefs's mark.
        elif start.strip(_ERASED) and b"littlefs" not in (start[8:16], start[4104:4112]):
            raise InputError(f"{path} is not a board's flash image: give a new file")
