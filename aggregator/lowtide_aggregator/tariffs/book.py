"""A site's prices, past and to come."""

import threading
from collections.abc import Mapping
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from lowtide_aggregator.control.tariff import Prices, estimated
from lowtide_aggregator.tariffs.settings import DAY_AHEAD, TariffSettings
from lowtide_aggregator.tariffs.store import Store
from lowtide_common.auto import STEP_S

KEPT_DAYS = 400


class Book:
    """Any thread may use it. Only the constructor and `save` touch the disk."""

    def __init__(self, config: TariffSettings, zone: tzinfo, folder: Path) -> None:
        self.config, self.zone = config, zone
        self._by_clock = config.own_prices[config.in_force]
        self._learning = threading.Lock()
        identity = config.day_ahead.identity if config.day_ahead else {}
        self._store = Store(folder, identity | {"currency": config.source_currency})
        # The source's own prices by their start. It is replaced whole, so readers need no lock.
        self.known: Mapping[int, float] = self._store.load() if config.day_ahead else {}
        self._saved: Mapping[int, float] = self.known

    def quote(self, first_unix_s: int, count: int) -> Prices | None:
        """So many quarter hours, from the one that holds this time."""
        config = self.config
        if not config.prices_energy:
            return None
        first_s = int(first_unix_s - first_unix_s % STEP_S)
        market, published = np.zeros(count), np.ones(count, bool)
        if config.day_ahead:
            if (found := estimated(self.known, first_s, count, self.zone)) is None:
                return None
            market, published = found[0] * (config.day_ahead.exchange_rate or 1), found[1]
        starts_s = range(first_s, first_s + count * STEP_S, STEP_S)
        own = np.array([self._own_price(start_s) for start_s in starts_s])
        buy = (market + own) * (1 + config.vat_percent / 100)
        if config.export_price == DAY_AHEAD:
            return Prices(buy, market - config.export_fee, published)
        return Prices(buy, np.full(count, config.export_price, float), published)

    def learn(self, by_start: Mapping[int, float]) -> None:
        """Take day-ahead prices per kWh, by the start of their quarter hour, over earlier ones."""
        with self._learning:
            if not by_start.items() <= self.known.items():
                known = {**self.known, **by_start}
                for start_s in sorted(known)[: -KEPT_DAYS * 86400 // STEP_S]:
                    del known[start_s]
                self.known = known

    @property
    def has_unsaved(self) -> bool:
        return self.known is not self._saved

    def save(self) -> None:
        if (known := self.known) is not self._saved:
            self._store.save(known)
            self._saved = known

    def _own_price(self, start_s: int) -> float:
        time = datetime.fromtimestamp(start_s, self.zone)
        quarter = (60 * time.hour + time.minute) * 60 // STEP_S
        return self._by_clock.item(time.month - 1, time.weekday(), quarter)
