"""The Nordic HAN port, on which Aidon, Kaifa and Kamstrup meters push DLMS."""

import threading
from collections.abc import Iterator
from itertools import pairwise

from pydantic import Field

from lowtide_aggregator.meters import dlms
from lowtide_aggregator.meters.connection import Reader, Samples
from lowtide_aggregator.meters.meter import Meter, Report
from lowtide_aggregator.meters.ports import READ_S, Connected, Key, Parity, listen
from lowtide_aggregator.meters.sample import Sample, of_grid_operator
from lowtide_aggregator.meters.values import scaled
from lowtide_aggregator.settings import Whole

# The third number of each OBIS code, as in 1-0:31.7.0. Powers come as import and export.
IMPORT, EXPORT = 1, 2
POWERS = ((21, 22), (41, 42), (61, 62))
CURRENTS = (31, 51, 71)
# The counts in an amp, for lists that state no scales. Their powers are in watts.
COUNTS_PER_A = {b"Kamstrup_V0001": 100, b"KFM_001": 1000}
# Norwegian Kaifa meters name no values: three texts, four powers, and then the currents.
KAIFA = b"KFM_001"
KAIFA_PHASES = {9: 1, 14: 1, 13: 3, 18: 3}  # By the length of the list.


class Settings(Connected):
    serial_keys = ("baud", "parity")

    baud: Whole = Field(default=2400, ge=300, le=921600)
    parity: Parity = "even"
    key: Key = ""
    # For a meter with current transformers.
    power_scale: float = Field(default=1.0, ge=0.001, le=10000)
    current_scale: float = Field(default=1.0, ge=0.001, le=10000)

    def _open(self, report: Report) -> Meter:
        return Reader(self.place, self._read, report)

    def _read(self, stopping: threading.Event) -> Samples:
        with self.connect(READ_S, self.baud, self.parity) as port:
            for frame in listen(port, dlms.Frames(), stopping, "HAN", "parity and baud"):
                try:
                    if sample := self.decode(dlms.notification(frame, bytes.fromhex(self.key))):
                        yield sample
                except ValueError as error:
                    yield f"a message is unusable: {error}"

    def decode(self, items: list[dlms.Value]) -> Sample | None:
        """None for the short list between the full ones, which has neither export nor phases."""
        if len(items) == 1:
            return None
        values = dict(_named(items))
        if IMPORT not in values:
            raise ValueError("it has no power, or is not a list of Aidon, Kaifa or Kamstrup")

        def net_w(imported: int, exported: int) -> float:
            # Some meters measure only import.
            return (values[imported] - values.get(exported, 0)) * self.power_scale

        phase_w = [net_w(*pair) if {*pair} <= values.keys() else None for pair in POWERS]
        phase_a = [values[n] * self.current_scale if n in values else None for n in CURRENTS]
        return of_grid_operator(net_w(IMPORT, EXPORT), phase_w, phase_a)


def _named(items: list[dlms.Value]) -> Iterator[tuple[int, float]]:
    """Watts and amps, by their number in OBIS."""
    for item in items:
        match item:
            case [bytes(code), int(count), [int(exponent), _]] if number := _number(code):
                yield number, scaled(count, exponent)
    per_a = next((COUNTS_PER_A[name] for name in COUNTS_PER_A if name in items[:2]), None)
    if per_a:
        for number, value in _unscaled(items):
            if isinstance(value, int):
                yield number, value / (per_a if number in CURRENTS else 1)


def _unscaled(items: list[dlms.Value]) -> Iterator[tuple[int, dlms.Value]]:
    if items[0] == KAIFA and len(items) in KAIFA_PHASES:
        yield from ((IMPORT, items[3]), (EXPORT, items[4]))
        yield from zip(CURRENTS[: KAIFA_PHASES[len(items)]], items[7:], strict=False)
    for code, value in pairwise(items):
        if isinstance(code, bytes) and (number := _number(code)):
            yield number, value


def _number(code: bytes) -> int | None:
    """Of an electrical value of this moment."""
    return code[2] if len(code) == 6 and code[0] == 1 and code[3:5] == b"\x07\x00" else None
