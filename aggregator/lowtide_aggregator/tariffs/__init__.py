"""Tariffs: site.toml's [tariff] table and day-ahead sources in, prices out."""

from lowtide_aggregator.tariffs.book import Book
from lowtide_aggregator.tariffs.settings import TariffSettings

__all__ = ["Book", "TariffSettings"]
