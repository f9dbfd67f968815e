"""Any Modbus meter, from a register map in site.toml."""

from lowtide_aggregator.meters.meter import PHASES, Source
from lowtide_aggregator.meters.modbus_link import DataType, Register, RegisterMap, connect
from lowtide_aggregator.settings import Table

TYPES = {each.name.lower(): each for each in DataType if "INT" in each.name or "FLOAT" in each.name}
LAST_ADDRESS = 0xFFFF


def configure(table: Table) -> Source:
    holding = table.choice("registers", ("input", "holding")) == "holding"
    word_order = table.choice("word_order", ("high-first", "low-first"), "high-first")
    power = _read_registers(table, "power", per_phase=False)
    phase_power = _read_registers(table, "phase_power", per_phase=True)
    phase_current = _read_registers(table, "phase_current", per_phase=True)
    if not power and not phase_power:
        raise table.error("power", 'give its register, as in { address = 52, type = "float32" }')
    if phase_power and phase_current and len(phase_power) != len(phase_current):
        raise table.error("phase_current", "give as many addresses as phase_power has")
    registers = RegisterMap(
        power[0] if power else None,
        phase_power,
        phase_current,
        holding,
        "big" if word_order == "high-first" else "little",
    )
    return connect(table, registers)


def _read_registers(meter: Table, key: str, *, per_phase: bool) -> tuple[Register, ...]:
    table = meter.table(key)
    if key not in meter:
        return ()
    data_type = TYPES[table.choice("type", list(TYPES))]
    scale = table.number("scale", 1.0, low=1e-9, high=1e9)
    highest = LAST_ADDRESS + 1 - data_type.value[1]
    if per_phase:
        addresses = _read_addresses(table, highest)
    else:
        addresses = [table.integer("address", low=0, high=highest)]
    table.finish()
    return tuple(Register(address, data_type, scale) for address in addresses)


def _read_addresses(table: Table, highest: int) -> list[int]:
    addresses = table.raw("addresses")
    if (
        isinstance(addresses, list)
        and all(type(address) is int and 0 <= address <= highest for address in addresses)
        and 1 <= len(set(addresses)) == len(addresses) <= PHASES
    ):
        return addresses
    cure = f"give a different address from 0 to {highest} for each phase, as in [12, 14, 16]"
    raise table.error("addresses", cure)
