"""site.toml's [tariff] table."""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.tariff import Capacity
from lowtide_aggregator.settings import Section, Text, Wrong, must
from lowtide_aggregator.tariffs.capacity import CapacitySettings
from lowtide_aggregator.tariffs.times import Times

_MAX_PERIODS = 100
_MAX_LABEL = 8

_Price = Annotated[float, Field(ge=-100_000, le=100_000)]  # Per kWh, in any currency.
_Label = Annotated[
    Text, must(lambda text: len(text) <= _MAX_LABEL, 'give a short name, such as "EUR" or "NOK"')
]


class Period(Times):
    price: _Price | None = None  # In place of the tariff's.
    fee: _Price | None = None  # On top of it.

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is None and self.fee is None:
            raise Wrong("price", cure="give the period a price, or a fee on top of the usual one")
        return self


def _named(tables: Any) -> Any:
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise Wrong(cure="give each period a heading of its own, such as [tariff.period.night]")
    if len(tables) > _MAX_PERIODS:
        raise Wrong(found=f"given {len(tables)} times", cure=f"give at most {_MAX_PERIODS}")
    for name in tables:
        if not (name.strip() and name.isprintable()):
            raise Wrong(found=f"named {name[:40]!r}", cure="give it a name such as night")
    return tables


class TariffSettings(Section):
    currency: _Label = "EUR"
    price: _Price | None = None
    surcharge: _Price = 0
    vat_percent: float = Field(default=0, ge=0, le=100)
    export_price: _Price = 0
    period: Annotated[dict[str, Period], BeforeValidator(_named)] = {}
    capacity: CapacitySettings | None = None

    @property
    def prices_energy(self) -> bool:
        return self.price is not None

    @property
    def control_capacity(self) -> Capacity | None:
        return self.capacity.for_control() if self.capacity else None

    @property
    def in_force(self) -> NDArray[np.intp]:
        """By month, weekday and quarter hour: the first period to have it, or one past all."""
        return np.asarray(np.argmax([each.chosen for each in (*self.period.values(), Times())], 0))

    @property
    def own_prices(self) -> Floats:
        """What a kWh costs before VAT, in each period and then outside them."""
        usual = self.price or 0
        within = (
            (usual if each.price is None else each.price) + (each.fee or 0)
            for each in self.period.values()
        )
        return np.array([price + self.surcharge for price in (*within, usual)], float)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.prices_energy and (self.model_fields_set - {"currency"} != {"capacity"}):
            raise Wrong("price", cure="give the usual price of a kWh")
        return self
