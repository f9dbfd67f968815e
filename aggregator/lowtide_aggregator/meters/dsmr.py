"""The P1 port of a smart meter: DSMR 2.2 to 5 and its national variants."""

import re
import threading
from collections.abc import Iterator
from typing import Annotated, Any, Self

from dsmr_parser import telegram_specifications as specifications
from dsmr_parser.clients.telegram_buffer import EncryptedTelegramBuffer
from dsmr_parser.exceptions import DecryptionError, InvalidChecksumError
from dsmr_parser.parsers import TelegramParser
from pydantic import Field, model_validator

from lowtide_aggregator.meters.connection import Reader, Samples
from lowtide_aggregator.meters.meter import Meter, Report
from lowtide_aggregator.meters.ports import KEY_CURE, READ_S, Connected, Key, listen
from lowtide_aggregator.meters.sample import PHASES, Sample, are_whole, of_grid_operator
from lowtide_aggregator.meters.values import number
from lowtide_aggregator.settings import Whole, Wrong, must

VERSIONS = {  # The telegram's specification, and the baud rate.
    "2.2": (specifications.V2_2, 9600),
    "3": (specifications.V3, 9600),
    "4": (specifications.V4, 115200),
    "5": (specifications.V5, 115200),
    "belgium": (specifications.BELGIUM_FLUVIUS, 115200),
    "hungary": (specifications.EON_HUNGARY, 115200),
    "ireland": (specifications.ISKRA_IE, 115200),
    "luxembourg": (specifications.LUXEMBOURG_SMARTY, 115200),
    "sweden": (specifications.SWEDEN, 115200),
    "luxembourg-encrypted": (specifications.MSN, 115200),
    "austria-encrypted": (specifications.SAGEMCOM_T210_D_R, 115200),
}
_VERSION = "give one of " + ", ".join(f'"{version}"' for version in VERSIONS)
MAX_TELEGRAM_BYTES = 16 * 1024
TELEGRAM = re.compile(rb"/[^/]+?![0-9A-F]{0,4}\0?\r\n")
SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
WATTS_PER_UNIT = {"kW": 1000, "W": 1}

TOTAL = ("CURRENT_ELECTRICITY_USAGE", "CURRENT_ELECTRICITY_DELIVERY")
POWERS = [
    (f"INSTANTANEOUS_ACTIVE_POWER_L{n}_POSITIVE", f"INSTANTANEOUS_ACTIVE_POWER_L{n}_NEGATIVE")
    for n in range(1, PHASES + 1)
]
CURRENTS = [f"INSTANTANEOUS_CURRENT_L{n}" for n in range(1, PHASES + 1)]
WANTED = {*TOTAL, *CURRENTS, *(name for pair in POWERS for name in pair)}


class Settings(Connected):
    serial_keys = ("baud",)

    version: Annotated[str, must(VERSIONS.__contains__, _VERSION)] = Field(description=_VERSION)
    baud: Whole | None = Field(default=None, ge=300, le=921600)
    key: Key = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.key) != bool(VERSIONS[self.version][0].get("general_global_cipher")):
            cure = "remove it: this version is not encrypted" if self.key else KEY_CURE
            raise Wrong("key", cure=cure, found="given")
        return self

    def _open(self, report: Report) -> Meter:
        return Reader(self.place, self._read, report)

    def _read(self, stopping: threading.Event) -> Samples:
        specification, baud = VERSIONS[self.version]
        # A line that we do not need, such as a gas meter's, must not spoil the telegram.
        objects = [each for each in specification["objects"] if each["value_name"] in WANTED]
        parser = TelegramParser(specification | {"objects": objects})
        buffer = EncryptedTelegramBuffer() if self.key else _PlainBuffer()
        # 7E1 and 8N1 frames are equally long, so one setting reads meters of both sorts.
        with self.connect(READ_S, self.baud or baud) as port:
            for telegram in listen(port, buffer, stopping, "P1", "version and baud"):
                yield self._decode(parser, telegram)

    def _decode(self, parser: TelegramParser, telegram: Any) -> Sample | str:
        try:
            text = telegram if self.key else _strip_parity(telegram)
            # Without an authentication key, the telegram's own checksum vouches for it.
            return _sample(parser.parse(text, self.key, None, throw_ex=True))
        except DecryptionError:
            return "a telegram cannot be decrypted: check key"
        except InvalidChecksumError:
            return "a telegram fails its checksum: check the cable"
        except ValueError as error:
            return f"a telegram is unusable: {error}"
        except Exception:  # The parser lets the errors of its own libraries through.
            return "a telegram cannot be parsed: check version and the cable"


class _PlainBuffer:
    """Finds telegrams, keeping their parity bits, in bounded memory."""

    def __init__(self) -> None:
        self._data = b""

    def append(self, data: bytes) -> None:
        self._data = self._data[-MAX_TELEGRAM_BYTES:] + data

    def get_all(self) -> Iterator[bytes]:
        while found := TELEGRAM.search(self._data.translate(SEVEN_BITS)):
            telegram, self._data = self._data[slice(*found.span())], self._data[found.end() :]
            yield telegram


def _strip_parity(telegram: bytes) -> str:
    # Before DSMR 4, parity is the only protection that a telegram has.
    if not telegram.isascii() and any(byte.bit_count() % 2 for byte in telegram):
        raise ValueError("it has a parity error")
    return telegram.translate(SEVEN_BITS).decode()


def _sample(telegram: Any) -> Sample:
    phase_w = [_net_w(telegram, *pair) if hasattr(telegram, pair[0]) else None for pair in POWERS]
    phase_a = [_value(telegram, n, {"A": 1}) if hasattr(telegram, n) else None for n in CURRENTS]
    return of_grid_operator(_net_w(telegram, *TOTAL), phase_w, phase_a, are_whole(phase_a))


def _net_w(telegram: Any, imported: str, exported: str) -> float:
    return _value(telegram, imported, WATTS_PER_UNIT) - _value(telegram, exported, WATTS_PER_UNIT)


def _value(telegram: Any, name: str, factors: dict[str, int]) -> float:
    line = getattr(telegram, name, None)
    if line is None or line.value is None or line.unit not in factors:
        raise ValueError(f"it has no {name} in {' or '.join(factors)}")
    return number(float(line.value * factors[line.unit]), name)
