"""A site's prices, past and to come."""

from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from lowtide_aggregator.control.tariff import Prices
from lowtide_aggregator.tariffs.settings import TariffSettings
from lowtide_common.auto import STEP_S


class Book:
    def __init__(self, config: TariffSettings, zone: tzinfo, folder: Path) -> None:
        self.config, self._zone = config, zone
        self._by_clock = config.own_prices[config.in_force]

    def quote(self, first_unix_s: int, count: int) -> Prices | None:
        """So many quarter hours, from the one that holds this time. Any thread may ask."""
        config = self.config
        if not config.prices_energy:
            return None
        first_s = int(first_unix_s - first_unix_s % STEP_S)
        starts_s = range(first_s, first_s + count * STEP_S, STEP_S)
        own = np.array([self._own_price(start_s) for start_s in starts_s])
        buy = own * (1 + config.vat_percent / 100)
        return Prices(buy, np.full(count, config.export_price, float), np.ones(count, bool))

    def _own_price(self, start_s: int) -> float:
        time = datetime.fromtimestamp(start_s, self._zone)
        quarter = (60 * time.hour + time.minute) * 60 // STEP_S
        return self._by_clock.item(time.month - 1, time.weekday(), quarter)
