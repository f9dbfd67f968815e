"""A scenario's tariff as a gateway would know it: each day's prices from 13:00 the day before."""

from collections.abc import Mapping
from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np

from lowtide_aggregator.control.tariff import Capacity, Peaks, Prices, Tariff, estimated
from lowtide_common.auto import STEP_S
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import Scenario

PUBLISHED_AT = time(13)
_LONGEST_DAY = 25 * 3600 // STEP_S


def tariff_for(scenario: Scenario, options: Options) -> Tariff:
    """Policy `uncontrolled` is the yardstick, so it knows of no tariff."""
    if options.policy != "auto":
        return Tariff()
    prices, peak_price = scenario.prices, options.peak_price
    return Tariff(
        _Market(prices, options.export_price, scenario.zone).quote if prices else None,
        Peaks(Capacity(price=peak_price), scenario.zone) if peak_price else None,
    )


class _Market:
    def __init__(
        self, prices: Mapping[int, float], export_price: float | None, zone: tzinfo
    ) -> None:
        self._prices, self._export_price, self._zone = prices, export_price, zone
        self._basis: tuple[date, int] | None = None
        self._first_s, self._known = 0, Prices(np.zeros(0), np.zeros(0), np.zeros(0, bool))

    def quote(self, first_s: int, count: int) -> Prices | None:
        """As known at `first_s`. An estimate is made once for each publication."""
        now = datetime.fromtimestamp(first_s, self._zone)
        unknown = now.date() + timedelta(days=2 if now.time() >= PUBLISHED_AT else 1)
        if self._basis != (unknown, count) or first_s < self._first_s:
            end_s = datetime.combine(unknown, time(), self._zone).timestamp()
            known = {at_s: price for at_s, price in self._prices.items() if at_s < end_s}
            if not (found := estimated(known, first_s, count + _LONGEST_DAY, self._zone)):
                return None
            buy, published = found
            sell = buy if self._export_price is None else np.full_like(buy, self._export_price)
            self._basis, self._first_s = (unknown, count), first_s
            self._known = Prices(buy, sell, published)
        skipped = (first_s - self._first_s) // STEP_S
        buy, sell, published = self._known
        span = slice(skipped, skipped + count)
        return Prices(buy[span], sell[span], published[span])
