"""site.toml's [tariff] table."""

import re
from typing import Annotated, Any, Final, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.tariff import Capacity
from lowtide_aggregator.settings import Section, Text, Wrong, must
from lowtide_aggregator.tariffs.capacity import CapacitySettings
from lowtide_aggregator.tariffs.source import Source
from lowtide_aggregator.tariffs.sources import of_its_source
from lowtide_aggregator.tariffs.times import Times

DAY_AHEAD: Final = "day-ahead"
_CODES = {"€": "EUR", "£": "GBP"}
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
    export_price: _Price | Literal["day-ahead"] = Field(
        default=0, description=f'give what an exported kWh earns, without quotes, or "{DAY_AHEAD}"'
    )
    export_fee: _Price = 0
    day_ahead: Annotated[Source | None, BeforeValidator(of_its_source)] = Field(
        default=None, repr=False
    )
    period: Annotated[dict[str, Period], BeforeValidator(_named)] = {}
    capacity: CapacitySettings | None = None

    @property
    def prices_energy(self) -> bool:
        return self.price is not None or self.day_ahead is not None

    @property
    def code(self) -> str:
        """The currency as services name it."""
        return _CODES.get(self.currency, self.currency.upper())

    @property
    def source_currency(self) -> str:
        return "EUR" if self.day_ahead and self.day_ahead.exchange_rate else self.code

    @property
    def topic(self) -> str | None:
        """Where day-ahead prices arrive, if by MQTT."""
        return getattr(self.day_ahead, "topic", None)

    @property
    def control_capacity(self) -> Capacity | None:
        return self.capacity.for_control() if self.capacity else None

    @property
    def in_force(self) -> NDArray[np.intp]:
        """By month, weekday and quarter hour: the first period to have it, or one past all."""
        return np.asarray(np.argmax([each.chosen for each in (*self.period.values(), Times())], 0))

    @property
    def own_prices(self) -> Floats:
        """Per kWh, without VAT and the day-ahead price: in each period, and then outside them."""
        usual = self.price or 0
        within = (
            (usual if each.price is None else each.price) + (each.fee or 0)
            for each in self.period.values()
        )
        return np.array([price + self.surcharge for price in (*within, usual)], float)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.prices_energy and (self.model_fields_set - {"currency"} != {"capacity"}):
            raise Wrong("price", cure="give the usual price of a kWh, or add [tariff.day_ahead]")
        if self.export_fee and self.export_price != DAY_AHEAD:
            raise Wrong("export_fee", cure=f'it is taken off export_price = "{DAY_AHEAD}" only')
        if self.day_ahead:
            self._check_beside(self.day_ahead)
            self._check_currency(self.day_ahead)
        elif self.export_price == DAY_AHEAD:
            raise Wrong("export_price", cure="give a number, or add [tariff.day_ahead]")
        return self

    def _check_beside(self, source: Source) -> None:
        if self.price is not None:
            raise Wrong("price", cure="give what comes on top of the day-ahead price as surcharge")
        for name, period in self.period.items():
            if period.price is not None:
                cure = "give what comes on top of the day-ahead price as fee"
                raise Wrong("period", name, "price", cure=cure)
        taxed = f"{source.NAME}'s prices already hold tax"
        if source.IS_RETAIL and self.vat_percent:
            cure = f"{taxed}: leave it out, and give any surcharge or fee with its VAT"
            raise Wrong("vat_percent", cure=cure)
        if source.IS_RETAIL and self.export_price == DAY_AHEAD:
            cure = (
                f"{taxed}, which export does not earn: give a number, or take an exchange's prices"
            )
            raise Wrong("export_price", cure=cure)

    def _check_currency(self, source: Source) -> None:
        has_euros = not source.CURRENCIES or "EUR" in source.CURRENCIES
        if source.exchange_rate:
            if self.code == "EUR" or not has_euros:
                cure = "it turns a source's euros into another currency: set that, or leave it out"
                raise Wrong("day_ahead", "exchange_rate", cure=cure)
        elif source.CURRENCIES and self.code not in source.CURRENCIES:
            cure = f"{source.NAME} has " + ", ".join(f'"{each}"' for each in source.CURRENCIES)
            rate = ", or give exchange_rate under [tariff.day_ahead]" if has_euros else ""
            raise Wrong("currency", cure=f"{cure}: give that{rate}")
        elif not re.fullmatch("[A-Z]{3}", self.code):
            raise Wrong("currency", cure='with day-ahead prices, give its code, such as "NOK"')
