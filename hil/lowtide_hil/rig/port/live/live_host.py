"""The line to the emulator, which is everything around the chip: flash, pins, UARTs and power."""

import json
import sys

_line = open(int(sys.argv[1]), "r+b")  # noqa: SIM115


class Gone(BaseException):
    """The emulator has ended."""


def call(*request: object) -> object:
    try:
        _line.write(json.dumps(request) + "\n")
        return json.loads(_line.read(int(_line.read(4), 16)))
    except (OSError, ValueError):
        raise Gone from None
