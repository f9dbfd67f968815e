"""site.toml's [limit] and [circuit.NAME] tables, and the levels that they make together."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from lowtide_aggregator import meters
from lowtide_aggregator.control.ratings import Circuit
from lowtide_aggregator.settings import Section, Text, Wrong
from lowtide_aggregator.site import roster

MIN_KW = 0.1
MAX_KW = 1_000_000  # A board's small integers end just above 10^9 W.
MAX_A = 1_000_000
MAX_CIRCUITS = 1000
MAX_LEVELS = 8
NONE = "none"  # On the command line: directly under the site's main fuse.
_ASSUMED_BASE = 0.5  # Of a metered limit, where nobody has stated the base peak.

AnyMeter = Annotated[meters.MeterSettings | None, BeforeValidator(meters.of_its_kind)]


class LimitSettings(Section):
    kw: float | None = Field(default=None, ge=MIN_KW, le=MAX_KW)
    phase_a: float | None = Field(default=None, ge=1, le=MAX_A)
    base_peak_kw: float | None = Field(default=None, ge=0, le=MAX_KW)
    base_peak_a: float | None = Field(default=None, ge=0, le=MAX_A)

    @property
    def is_set(self) -> bool:
        return self.kw is not None or self.phase_a is not None


class SiteLimitSettings(LimitSettings):
    chargers_cap_kw: float | None = Field(default=None, ge=0, le=MAX_KW)  # While a signal says so.


class CircuitSettings(LimitSettings):
    parent: Text = ""
    meter: AnyMeter = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.is_set and self.meter is None:
            raise Wrong("kw", cure="give the circuit kw, phase_a or a meter")
        return self


@dataclass(frozen=True)
class Level:
    """The site itself, which has no name, or one of its circuits."""

    name: str
    parent: str
    limit: LimitSettings
    meter: meters.MeterSettings | None

    @property
    def table(self) -> str:
        return f"[circuit.{self.name}]" if self.name else "[limit]"

    @property
    def meter_keys(self) -> tuple[str, ...]:
        return ("circuit", self.name, "meter") if self.name else ("meter",)

    @property
    def base_peak_kw(self) -> float:
        return self._base_peak(self.limit.base_peak_kw, self.limit.kw)

    @property
    def base_peak_a(self) -> float:
        return self._base_peak(self.limit.base_peak_a, self.limit.phase_a)

    def for_control(self) -> Circuit:
        return Circuit(
            self.name,
            None if self.limit.kw is None else round(self.limit.kw * 1000),
            self.limit.phase_a,
            self.parent,
            self.meter.includes_chargers if self.meter else None,
            round(self.base_peak_kw * 1000),
            self.base_peak_a,
        )

    def _base_peak(self, stated: float | None, limit: float | None) -> float:
        if stated is not None:
            return stated
        return limit * _ASSUMED_BASE if limit and self.meter else 0


def named(word: str) -> str:
    """The circuit that a word on the command line stands for."""
    return "" if word == NONE else word


def well_named(tables: Any) -> Any:
    """A validator for [circuit], which runs before those of the circuits."""
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise Wrong(cure="give each circuit a heading of its own, such as [circuit.garage]")
    if len(tables) > MAX_CIRCUITS:
        cure = f"give at most {MAX_CIRCUITS}, and put the others in a site below this one"
        raise Wrong(found=f"given {len(tables)} times", cure=cure)
    for name in tables:
        if not roster.NAME.fullmatch(name):
            raise Wrong(found=f"named {name[:40]!r}", cure=roster.NAME_CURE)
        if name.lower() == NONE:
            raise Wrong(found=f"named {name!r}", cure="that word means no circuit: choose another")
    return tables


def check_parents(circuits: Mapping[str, CircuitSettings]) -> None:
    for name, circuit in circuits.items():
        if circuit.parent and circuit.parent not in circuits:
            cure = "name another [circuit.NAME], or leave it out for a circuit under the main fuse"
            raise Wrong("circuit", name, "parent", cure=cure)
    for name in circuits:
        chain = [name]
        while parent := circuits[chain[-1]].parent:
            if parent in chain:
                loop = " under ".join([*chain[chain.index(parent) :], parent])
                cure = f"that puts {loop}: give the circuit that feeds it, or leave it out"
                raise Wrong("circuit", chain[-1], "parent", cure=cure)
            chain.append(parent)
            if len(chain) > MAX_LEVELS:
                cure = f"circuits nest at most {MAX_LEVELS} levels deep: give one higher up"
                raise Wrong("circuit", name, "parent", cure=cure)


def check_meters_apart(levels: Iterable[Level]) -> None:
    """A message belongs to one meter, and only one reader can hold a serial port."""
    owners: dict[tuple[str, str], Level] = {}
    for level in levels:
        claims = [("topic", topic) for topic in level.meter.topics] if level.meter else []
        if device := getattr(level.meter, "device", None):
            claims.append(("device", device))
        for key, value in claims:
            if (owner := owners.setdefault((key, value), level)) is not level:
                other = ".".join(owner.meter_keys)
                cure = f"[{other}] uses it too: give each meter a {key} of its own"
                raise Wrong(*level.meter_keys, key, cure=cure)
