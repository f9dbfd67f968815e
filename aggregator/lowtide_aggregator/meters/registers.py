"""Which Modbus registers hold a meter's values, and what their words mean."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pymodbus.client import ModbusTcpClient

from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.meters.values import number, scaled

DataType: TypeAlias = ModbusTcpClient.DATATYPE


@dataclass(frozen=True)
class Register:
    address: int
    type: DataType
    scale: float = 1
    exponent_at: int | None = None  # A SunSpec scale register, which holds a power of ten.
    optional: bool = False  # Without a value, it is unknown and the rest of the sample counts.

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.type.value[1])


@dataclass(frozen=True)
class RegisterMap:
    """With no `power`, the total is the sum of the phases."""

    power: Register | None
    phase_power: tuple[Register, ...]
    phase_current: tuple[Register, ...]
    holding: bool = False
    word_order: Literal["big", "little"] = "big"
    block: range | None = None  # One request for all, so that scales match their values.

    @property
    def blocks(self) -> list[range]:
        """Runs of neighbours. Many meters refuse a request that spans a gap in their map."""
        if self.block:
            return [self.block]
        registers = (self.power, *self.phase_power, *self.phase_current)
        blocks: list[range] = []
        for address in sorted({at for each in registers if each for at in each.addresses}):
            start = blocks.pop().start if blocks and blocks[-1].stop == address else address
            blocks.append(range(start, address + 1))
        return blocks

    def decode(self, words: dict[int, int]) -> Sample:
        phase_w = [self._of_phase(each, words) for each in self.phase_power]
        phase_a = [self._of_phase(each, words) for each in self.phase_current]
        total_w = self._value(self.power, words) if self.power else sum(filter(None, phase_w))
        return Sample(total_w, phase_w, phase_a)

    def _of_phase(self, register: Register, words: dict[int, int]) -> float | None:
        try:
            return self._value(register, words)
        except ValueError:
            if register.optional:
                return None
            raise

    def _value(self, register: Register, words: dict[int, int]) -> float:
        own = [words[address] for address in register.addresses]
        value = ModbusTcpClient.convert_from_registers(own, register.type, self.word_order)
        name = f"register {register.address}"
        # Meters mark a value that they lack with an end of the integer's range.
        half = 1 << (16 * len(own) - 1)
        marks = (2 * half - 1,) if register.type.name.startswith("U") else (-half, half - 1)
        if isinstance(value, int) and value in marks:
            raise ValueError(f"{name} is {value}, which means that the meter has no value")
        count = number(value, name) * register.scale
        if register.exponent_at is None:
            return count
        return scaled(count, self._value(Register(register.exponent_at, DataType.INT16), words))
