"""The USB console: a log out, and lines of wishes in."""

import select
import sys

from lowtide_common import const

_MAX_LINE = const(256)


def log(now_s: int, *words: object) -> None:
    print("[%d]" % now_s, *words)


class Console:
    def __init__(self) -> None:
        self._poll = select.poll()
        self._poll.register(sys.stdin, select.POLLIN)
        self._line = b""

    def line(self) -> bytes:
        """A line that has been typed in full, or nothing."""
        for _ in range(_MAX_LINE):
            if not self._poll.poll(0):
                break
            byte = sys.stdin.buffer.read(1)
            if byte not in b"\r\n":
                self._line = self._line[-_MAX_LINE:] + byte
            elif self._line:
                line, self._line = self._line, b""
                return line
        return b""
