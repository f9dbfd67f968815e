"""Site meters: site.toml's [meter] table in, readings out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters.meter import Meter, Report, Source
from lowtide_aggregator.settings import Table

__all__ = ["Meter", "MeterSettings", "parse"]

# Each module has `configure(table) -> Source`. Only the one in use is imported, with its library.
KINDS = {
    "mqtt": "mqtt",
    "shelly-pro-3em": "shelly_pro_3em",
    "shelly-3em": "shelly_3em",
    "tasmota": "tasmota",
    "modbus": "modbus",
    "sdm630": "sdm630",
    "dsmr": "dsmr",
}


@dataclass(frozen=True)
class MeterSettings:
    kind: str
    includes_chargers: bool
    reversed: bool
    source: Source

    @property
    def topics(self) -> tuple[str, ...]:
        """The MQTT topics whose messages belong in `Meter.on_message`."""
        return self.source.topics

    def open(
        self,
        deliver: Callable[[Reading], object],
        complain: Callable[[str], object],
        volts: float,
    ) -> Meter:
        """A meter that is not yet started. Both callbacks may run on any thread."""
        return self.source.open(Report(deliver, complain, volts, self.reversed))


def parse(table: Mapping[str, Any], where: str = "site.toml [meter]") -> MeterSettings:
    """Check the table without touching the meter. `where` starts the message of an InputError."""
    keys = Table(table, where)
    kind = keys.choice("kind", list(KINDS))
    source = import_module(f"{__name__}.{KINDS[kind]}").configure(keys)
    includes_chargers = keys.flag("includes_chargers", None)
    is_reversed = keys.flag("reversed", False)
    keys.finish()
    if includes_chargers is None:
        cure = "give true if the chargers' power passes through this meter, or else false"
        raise keys.error("includes_chargers", cure)
    return MeterSettings(kind, includes_chargers, is_reversed, source)
