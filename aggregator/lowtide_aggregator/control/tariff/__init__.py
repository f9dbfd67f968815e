"""What the site pays, as control sees it. Times here are Unix seconds."""

from dataclasses import dataclass

from lowtide_aggregator.control.tariff.capacity import Capacity, Peaks
from lowtide_aggregator.control.tariff.prices import Prices, Quote, estimated

__all__ = ["Capacity", "Peaks", "Prices", "Quote", "Tariff", "estimated"]


@dataclass(frozen=True)
class Tariff:
    quote: Quote | None = None
    peaks: Peaks | None = None
