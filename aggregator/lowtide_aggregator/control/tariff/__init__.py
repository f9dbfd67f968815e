"""What the site pays, as control sees it. Times here are Unix seconds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.tariff.capacity import Capacity, Peaks
from lowtide_aggregator.control.tariff.prices import Prices, Quote, estimated
from lowtide_common.auto import STEP_S, STEPS

__all__ = ["Capacity", "Peaks", "Prices", "Quote", "Rates", "Tariff", "estimated"]


class Rates(NamedTuple):
    """For each step of an outlook."""

    prices: Prices | None
    free_w: Floats  # The load above which a capacity tariff costs more.


@dataclass(frozen=True)
class Tariff:
    quote: Quote | None = None
    peaks: Peaks | None = None

    @property
    def is_billed(self) -> bool:
        return bool(self.quote or self.peaks)

    def ahead(self, unix_s: int) -> Rates | None:
        if not self.is_billed:
            return None
        return Rates(
            self.quote(unix_s - unix_s % STEP_S, STEPS) if self.quote else None,
            self.peaks.free_w(unix_s) if self.peaks else np.full(STEPS, np.inf),
        )
