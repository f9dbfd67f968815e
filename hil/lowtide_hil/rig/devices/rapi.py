"""The framing of OpenEVSE's serial protocol, with the leniency of its `rapi_proc.cpp`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import xor
from re import split
from string import hexdigits

MAX_FRAME_BYTES = 32  # From the dollar sign to the carriage return.
MAX_WORDS = 10


@dataclass(frozen=True)
class Command:
    name: str
    arguments: list[str]
    sequence_id: int  # 0 where there is none.


def frame(text: str, sequence_id: int = 0) -> bytes:
    body = f"${text} :{sequence_id:02X}" if sequence_id else f"${text}"
    return f"{body}^{reduce(xor, body.encode()):02X}\r".encode()


def decimal(word: str, bits: int) -> int:
    """The controller checks neither that digits are digits nor that the number fits."""
    return reduce(lambda value, digit: value * 10 + ord(digit) - ord("0"), word, 0) % (1 << bits)


class Receiver:
    def __init__(self) -> None:
        self._line = ""

    def feed(self, data: bytes) -> Iterator[Command | None]:
        """Yield each finished command, or None for a garbled one."""
        for character in data.decode("latin-1"):
            if character == "$":
                self._line = character
            elif not 0 < len(self._line) < MAX_FRAME_BYTES:
                self._line = ""
            elif character == "\r":
                line, self._line = self._line, ""
                yield _parse(line)
            else:
                self._line += character


def _parse(line: str) -> Command | None:
    body, *trailer = split(r"([*^])", line, maxsplit=1)
    if trailer:
        codes = body.encode("latin-1")
        checksum = reduce(xor, codes) if trailer[0] == "^" else sum(codes) % 256
        if checksum != _hex_byte(trailer[1]):
            return None
    name, *arguments = body[1:].split(" ")
    if len(arguments) >= MAX_WORDS:
        return None
    numbered = arguments and arguments[-1].startswith(":")
    sequence_id = _hex_byte(arguments.pop()[1:]) if numbered else 0
    return Command(name[:2], arguments, sequence_id)


def _hex_byte(text: str) -> int:
    digits = text[:2]
    return int(digits, 16) if digits and all(digit in hexdigits for digit in digits) else 0
