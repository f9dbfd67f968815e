"""Prices as watts on top of the load, so that a board which seeks the valley finds the cheap hours.

A difference in price outweighs the swing of the load. So the price decides, and the load only where
prices are all but equal. docs/bill.md describes it.
"""

from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.tariff import Prices
from lowtide_common.auto import STEPS
from lowtide_common.rule import MAX_W

# The least difference between two prices counts as this many swings of the load, and their whole
# range as at most so many. More would only make a car that is unsure of its need start sooner.
_GAP_SWINGS, _SPAN_SWINGS = 1.5, 20
_MAX_SPAN_W = MAX_W // 16
_DECIMALS = 6


class Markup(NamedTuple):
    """What prices add to the load in one slot's auction."""

    export_w: int = 0  # While the site exports.
    import_w: int = 0
    keen_w: int = 0  # From here above the load, a bid shows a real risk of leaving short.
    top_w: int = 0  # From here, it shows that the car cannot wait.


class Pricing:
    """The markup in each step of an outlook. It is 0 without prices, or where all are equal."""

    def __init__(self, prices: Prices | None, base_w: Floats, swing_w: float) -> None:
        self.span_w, self._base_w = 0.0, base_w
        self._import_w = self._export_w = np.zeros(STEPS)
        if prices is None:
            return
        # A mean of equal prices must not differ from them by its last bit.
        buy, sell = prices.buy.round(_DECIMALS), prices.sell.round(_DECIMALS)
        # An export that earns more than import costs would make two valleys of one step.
        sell = np.where(base_w < 0, np.minimum(sell, buy), buy)
        if len(gaps := np.diff(np.union1d(buy, sell))):
            spread = gaps.sum()
            swings = _GAP_SWINGS * spread / max(gaps.min(), _GAP_SWINGS * spread / _SPAN_SWINGS)
            self.span_w = min(swings * swing_w, _MAX_SPAN_W)
            self._import_w = (buy - sell.min()) / spread * self.span_w
            self._export_w = (sell - sell.min()) / spread * self.span_w

    def expected_w(self, load_w: Floats, error_w: float) -> Floats:
        """For one more car in each step, whose load may be off by `error_w`."""
        surplus = np.minimum(0.5 - load_w / (2 * error_w), -self._base_w / error_w).clip(0, 1)
        markup_w: Floats = self._import_w - surplus * (self._import_w - self._export_w)
        return markup_w

    def markup(self, keen_w: float, top_w: float) -> Markup:
        return Markup(*map(round, (self._export_w[0], self._import_w[0], keen_w, top_w)))
