"""Any Modbus meter, from a register map in site.toml."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lowtide_aggregator.meters.modbus_link import Polled, Read
from lowtide_aggregator.meters.registers import DataType, Register, RegisterMap
from lowtide_aggregator.meters.sample import PHASES
from lowtide_aggregator.settings import Section, Whole, Wrong

LAST_ADDRESS = 0xFFFF


class _Values(Section):
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
    scale: float = Field(default=1.0, ge=1e-9, le=1e9)

    @property
    def highest(self) -> int:
        return LAST_ADDRESS + 1 - len(self.at(0).addresses)

    def at(self, address: int) -> Register:
        return Register(address, getattr(DataType, self.type.upper()), self.scale)


class _Total(_Values):
    address: Whole = Field(ge=0, le=LAST_ADDRESS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.address > self.highest:
            raise Wrong("address", cure=f"give a whole number from 0 to {self.highest}")
        return self


class _Phases(_Values):
    addresses: list[Annotated[int, Field(ge=0)]] = Field(
        min_length=1, max_length=PHASES, description="give one for each phase, as in [12, 14, 16]"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.addresses)) < len(self.addresses) or max(self.addresses) > self.highest:
            cure = f"give a different address from 0 to {self.highest} for each phase"
            raise Wrong("addresses", cure=cure)
        return self


class Settings(Polled):
    registers: Literal["input", "holding"]
    word_order: Literal["high-first", "low-first"] = "high-first"
    power: _Total | None = None
    phase_power: _Phases | None = None
    phase_current: _Phases | None = None

    def register_map(self, read: Read) -> RegisterMap:
        return RegisterMap(
            self.power.at(self.power.address) if self.power else None,
            _registers(self.phase_power),
            _registers(self.phase_current),
            self.registers == "holding",
            "big" if self.word_order == "high-first" else "little",
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        powers, currents = _registers(self.phase_power), _registers(self.phase_current)
        if not (self.power or powers):
            raise Wrong("power", cure='give its register, as in { address = 52, type = "float32" }')
        if powers and currents and len(powers) != len(currents):
            raise Wrong("phase_current", cure="give as many addresses as phase_power has")
        return self


def _registers(phases: _Phases | None) -> tuple[Register, ...]:
    return tuple(map(phases.at, phases.addresses)) if phases else ()
