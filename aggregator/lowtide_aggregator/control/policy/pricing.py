"""Prices as watts on top of the load, so that a board which seeks the valley finds the cheap hours.

The watts are many times any swing of the load. So the price decides, and the load only where
prices are all but equal. docs/bill.md describes it.
"""

from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.tariff import Prices
from lowtide_common.auto import STEPS
from lowtide_common.rule import MAX_W

_SPAN = 20  # The range of the prices ahead, as a multiple of the load's own.
_MAX_SPAN_W = MAX_W // 16


class Markup(NamedTuple):
    """What prices add to the load in one slot's auction."""

    export_w: int = 0  # While the site exports.
    import_w: int = 0
    top_w: int = 0  # How far above the load a car that can wait may bid.


class Pricing:
    """The markup in each step of an outlook. It is 0 without prices, or where all are equal."""

    def __init__(self, prices: Prices | None, swing_w: float) -> None:
        self.span_w = 0.0
        self._import_w = self._export_w = np.zeros(STEPS)
        if prices is None:
            return
        # An export that earns more than import costs would make two valleys of one step.
        buy, sell = prices.buy, np.minimum(prices.sell, prices.buy)
        if spread := buy.max() - sell.min():
            self.span_w = min(_SPAN * swing_w, _MAX_SPAN_W)
            self._import_w = (buy - sell.min()) / spread * self.span_w
            self._export_w = (sell - sell.min()) / spread * self.span_w

    def expected_w(self, load_w: Floats, error_w: float) -> Floats:
        """The markup in each step, whose load may lie on either side of 0 by `error_w`."""
        importing = np.clip(0.5 + load_w / (2 * error_w), 0, 1)
        return self._export_w + importing * (self._import_w - self._export_w)

    def markup(self, top_w: float) -> Markup:
        return Markup(round(self._export_w[0]), round(self._import_w[0]), round(top_w))
