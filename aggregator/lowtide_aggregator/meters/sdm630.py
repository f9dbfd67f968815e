"""The Eastron SDM630, whose values are 32-bit floats in input registers."""

from lowtide_aggregator.meters.modbus_link import Polled, Read
from lowtide_aggregator.meters.registers import DataType, Register, RegisterMap

REGISTERS = RegisterMap(
    power=Register(0x34, DataType.FLOAT32),
    phase_power=tuple(Register(address, DataType.FLOAT32) for address in (0x0C, 0x0E, 0x10)),
    phase_current=tuple(Register(address, DataType.FLOAT32) for address in (0x06, 0x08, 0x0A)),
)


class Settings(Polled):
    def register_map(self, read: Read) -> RegisterMap:
        return REGISTERS
