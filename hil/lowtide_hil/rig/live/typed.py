"""Lines typed on standard input, for a program that must also run without any."""

import errno
import os
import select
import signal
import sys
from contextlib import suppress

_LONGEST_LINE = 1024


class TypedLines:
    def __init__(self) -> None:
        self._descriptor: int | None = None
        self._unended = b""
        with suppress(AttributeError, OSError, ValueError):  # Closed, or not a file.
            self._descriptor = sys.stdin.fileno()
        # A background job that reads its terminal is stopped, unless it ignores this.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)

    def take(self) -> list[str]:
        """The lines that have been completed since the last call. It never waits."""
        if self._descriptor is None:
            return []
        try:
            if not select.select([self._descriptor], [], [], 0)[0]:
                return []
            data = os.read(self._descriptor, 4096)
        except OSError as error:
            if error.errno in (errno.EIO, errno.EAGAIN):  # The input is another job's, for now.
                return []
            data = b""
        if not data:
            self._descriptor, data = None, b"\n"
        *lines, unended = (self._unended + data).split(b"\n")
        self._unended = unended[:_LONGEST_LINE]
        return [line.decode(errors="replace").strip() for line in lines if line.strip()]
