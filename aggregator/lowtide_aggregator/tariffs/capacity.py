"""site.toml's [tariff.capacity] table."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from lowtide_aggregator.control.tariff import Capacity
from lowtide_aggregator.settings import Whole, Wrong
from lowtide_aggregator.tariffs.times import PER_HOUR, Times

_MAX_KW = 1_000_000
_MAX_PRICE = 1e9
_MAX_STEPS = 100


def _steps(value: Any) -> tuple[tuple[float, float], ...]:
    if not (
        isinstance(value, list)
        and 2 <= len(value) <= _MAX_STEPS
        and all(isinstance(pair, list) and len(pair) == 2 for pair in value)
        and all(type(number) in (int, float) for pair in value for number in pair)
        and all(0 < kw <= _MAX_KW and 0 <= price <= _MAX_PRICE for kw, price in value)
    ):
        raise ValueError(
            f"give 2 to {_MAX_STEPS} steps, each as the kW at which it ends and its price a month, "
            "such as [[2, 130], [5, 210], [10, 350]]"
        )
    if any(low[0] >= high[0] or low[1] > high[1] for low, high in pairwise(value)):
        raise ValueError("give the steps from the lowest up, each as [kW, price a month]")
    return tuple((kw, price) for kw, price in value)


class CapacitySettings(Times):
    window_minutes: Literal[15, 30, 60] = 15
    top: Whole = Field(default=1, ge=1, le=28)
    different_days: bool = False
    floor_kw: float = Field(default=0, ge=0, le=_MAX_KW)
    price: float | None = Field(default=None, ge=0, le=_MAX_PRICE)
    steps: Annotated[tuple[tuple[float, float], ...], PlainValidator(_steps)] = ()
    departures_may_raise: bool = True

    def for_control(self) -> Capacity:
        return Capacity(
            window_s=60 * self.window_minutes,
            top=self.top,
            different_days=self.different_days,
            months=frozenset(month + 1 for month in self.months),
            weekdays=self.days,
            hours=frozenset(quarter // PER_HOUR for quarter in self.hours),
            floor_w=1000 * self.floor_kw,
            price=self.price or 0,
            steps=tuple((1000 * kw, price) for kw, price in self.steps),
            departures_may_raise=self.departures_may_raise,
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.steps and self.price is not None:
            raise Wrong("price", cure="give either price or steps")
        if not self.steps and not self.price:
            raise Wrong("price", cure="give what a kW costs a month, or give steps")
        if len(self.hours) != PER_HOUR * len(self.for_control().hours):
            raise Wrong("hours", cure='give whole hours, such as "06:00-20:00"')
        return self
