"""A SunSpec meter, on its own or behind an inverter. It is found in the device's list of models."""

from collections.abc import Iterator

from pydantic import Field

from lowtide_aggregator.meters.modbus_clients import Refused
from lowtide_aggregator.meters.modbus_link import Polled, Read
from lowtide_aggregator.meters.registers import DataType, Register, RegisterMap
from lowtide_aggregator.settings import Whole

BASES = (40000, 50000, 0)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
_MOST_MODELS = 100
# How many phases each model of meter has. Those from 211 hold floats.
METERS = {201: 1, 202: 2, 203: 3, 204: 3, 211: 1, 212: 2, 213: 3, 214: 3}
_FIRST_FLOAT_MODEL = 211


class Settings(Polled):
    number: Whole = Field(default=1, ge=1, le=9)

    def register_map(self, read: Read) -> RegisterMap:
        seen = []
        for model, start in _models(read):
            seen.append(model)
            if sum(each in METERS for each in seen) == self.number:
                return _meter(model, start)
        raise ValueError(
            f"unit {self.unit_id} has no meter {self.number}, only the SunSpec models "
            f"{', '.join(map(str, seen))}: check unit_id and number"
        )


def _models(read: Read) -> Iterator[tuple[int, int]]:
    """Each model's number, and the address of its first value."""
    address = _base(read) + len(MARKER)
    for _ in range(_MOST_MODELS):
        header = _probe(read, address)
        if not header or header[0] in (0, END):  # Not every device marks the end as it should.
            return
        model, length = header
        yield model, address + 2
        address += 2 + length


def _base(read: Read) -> int:
    for base in BASES:
        if _probe(read, base) == MARKER:
            return base
    raise ValueError("there is no SunSpec map: switch it on in the device, and check unit_id")


def _probe(read: Read, address: int) -> list[int] | None:
    """Two words, or None if the device has none there."""
    try:
        return read(range(address, address + 2), True) if address < END else None
    except Refused as refusal:
        if refusal.may_pass:
            raise
        return None


def _meter(model: int, start: int) -> RegisterMap:
    """Current and power each come as a total, three phases and, for integers, their scale."""
    is_float = model >= _FIRST_FLOAT_MODEL
    kind, size, power_at = (DataType.FLOAT32, 2, 26) if is_float else (DataType.INT16, 1, 16)

    def register(group: int, phase: int) -> Register:
        scale_at = None if is_float else start + group + 4
        return Register(start + group + phase * size, kind, exponent_at=scale_at, optional=True)

    phases = range(1, METERS[model] + 1)
    return RegisterMap(
        register(power_at, 0),
        tuple(register(power_at, phase) for phase in phases),
        tuple(register(0, phase) for phase in phases),
        holding=True,
        block=range(start, start + power_at + 4 * size + (not is_float)),
    )
