"""A UART of a halted board, to talk to what is wired to it."""

import re
import time
from collections.abc import Mapping
from typing import Any

from lowtide_aggregator.flashing.remote import Remote

_PASS_S = 0.02
_MOST_BYTES = 1024


class Uart:
    """A board has one at a time."""

    def __init__(self, remote: Remote, wiring: Mapping[str, Any], baud: int) -> None:
        self._remote = remote
        number, tx, rx = wiring["uart"], wiring["tx"], wiring["rx"]
        remote.run(f"uart = machine.UART({number!r}, {baud!r}, tx={tx!r}, rx={rx!r})")

    def send(self, line: str) -> None:
        """What has been heard so far is dropped."""
        data = line.encode() + b"\r"
        self._remote.run(f"uart.read()\nuart.write({data!r})")

    def ask(self, line: str, reply: bytes, wait_s: float) -> re.Match[bytes] | None:
        """Send a line, and listen until the pattern `reply` is heard."""
        self.send(line)
        heard, until_s = b"", time.monotonic() + wait_s
        while True:
            is_late = time.monotonic() > until_s
            heard = heard[-_MOST_BYTES:] + (self._remote.value("uart.read()") or b"")
            if (found := re.search(reply, heard, re.DOTALL)) or is_late:
                return found
            time.sleep(_PASS_S)


def wiring_cure(wiring: Mapping[str, Any], device: str) -> str:
    return (
        f"Connect pin {wiring['tx']} to the {device}'s RX, "
        f"pin {wiring['rx']} to its TX, and the grounds"
    )
