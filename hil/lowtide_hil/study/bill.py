"""What a site pays over a run: for its energy, and for each month's highest quarter hour."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.errors import InputError
from lowtide_common.auto import STEP_S
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario

MAX_PRICE = 1_000_000  # Per kWh or per kW, in any currency.


@dataclass(frozen=True)
class Bill:
    total: float
    energy: float  # Of the site's total load, less what export earns.
    peaks: float
    cars: float  # The total, less the bill of the base load alone.
    peaks_kw: dict[str, float]  # Each month's highest quarter hour of import, by its "2024-03".


def has_tariff(scenario: Scenario, options: Options) -> bool:
    return scenario.prices is not None or options.peak_price is not None


def bill(scenario: Scenario, options: Options, outcome: Outcome) -> Bill:
    return Billing(scenario, options).bill(outcome.ev_w)


def saving_reached(ours: Bill, uncontrolled: Bill, least: Bill) -> float | None:
    """The share of the way from uncontrolled charging's bill to the least.

    None if there is no way to go, as under one price for all hours.
    """
    possible = uncontrolled.total - least.total
    # Rounding to watts and the solver's tolerance could put the two this far apart.
    if possible <= 1e-5 * abs(uncontrolled.cars) + 1e-9:
        return None
    return (uncontrolled.total - ours.total) / possible


class Billing:
    """A run's prices on its slots.

    Prices and peaks go by the quarter hour, and slots need not. So the run is cut into pieces
    that each lie in one slot and one quarter hour.
    """

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self._base_w = scenario.base_w
        self.slot_h = scenario.slot_s / 3600
        self.peak_price = options.peak_price or 0.0

        start_s = int(scenario.start.timestamp())
        slots_s = start_s + scenario.slot_s * np.arange(scenario.slots + 1)
        quarters_s = np.arange(start_s - start_s % STEP_S, slots_s[-1], STEP_S)
        edges_s = np.union1d(slots_s, quarters_s[1:])
        self.piece_slot = (edges_s[:-1] - start_s) // scenario.slot_s
        self.piece_quarter = (edges_s[:-1] - quarters_s[0]) // STEP_S
        self.piece_s = np.diff(edges_s)

        times = (datetime.fromtimestamp(each, scenario.zone) for each in quarters_s.tolist())
        names = [f"{time.year}-{time.month:02}" for time in times]
        months, self.quarter_month = np.unique(names, return_inverse=True)
        self.months: list[str] = months.tolist()

        price = _prices(scenario, quarters_s.tolist())[self.piece_quarter]
        shares = price * (self.piece_s / scenario.slot_s)
        self.buy = np.bincount(self.piece_slot, shares).astype(np.float64)  # Per kWh, by slot.
        self.sell = self.buy
        if options.export_price is not None:
            self.sell = np.full(scenario.slots, options.export_price)

    def bill(self, ev_w: Floats) -> Bill:
        total_w = self._base_w + ev_w
        peaks_kw = self.peaks_kw(total_w)
        energy = float(self.energy_costs(total_w).sum())
        peaks = self.peak_price * float(peaks_kw.sum())
        base_w = self._base_w.astype(np.float64)
        base = self.energy_costs(base_w).sum() + self.peak_price * self.peaks_kw(base_w).sum()
        by_month = dict(zip(self.months, peaks_kw.tolist(), strict=True))
        return Bill(energy + peaks, energy, peaks, energy + peaks - float(base), by_month)

    def energy_costs(self, total_w: Floats) -> Floats:
        """For each slot."""
        return np.where(total_w > 0, self.buy, self.sell) * total_w * (self.slot_h / 1000)

    def cars_prices(self, ev_w: Floats) -> Floats:
        """For each slot, what a kWh for the cars added to the cost of energy, as a mean."""
        surplus_w = np.clip(-self._base_w, 0, ev_w)
        own = np.divide(surplus_w, ev_w, out=np.zeros(len(ev_w)), where=ev_w > 0)
        prices: Floats = self.buy + own * (self.sell - self.buy)
        return prices

    def quarters_kw(self, total_w: Floats) -> Floats:
        """The mean import of each quarter hour."""
        import_ws = np.maximum(total_w, 0)[self.piece_slot] * self.piece_s
        return np.bincount(self.piece_quarter, import_ws) / (STEP_S * 1000)

    def peaks_kw(self, total_w: Floats) -> Floats:
        """For each month."""
        peaks_kw = np.zeros(len(self.months))
        np.maximum.at(peaks_kw, self.quarter_month, self.quarters_kw(total_w))
        return peaks_kw


def session_costs(scenario: Scenario, tariff: Billing, outcome: Outcome) -> dict[int, float]:
    """The cost of each traced session's energy. Those of all sessions add up to the cars'."""
    stays, prices, costs = scenario.stays, tariff.cars_prices(outcome.ev_w), {}
    for session, need_wh in outcome.traces.items():
        left_wh = stays.need_wh[session] - outcome.delivered_wh[session]
        drawn_wh = -np.diff(need_wh, append=left_wh)
        costs[session] = float(drawn_wh @ prices[stays.first[session] :][: len(drawn_wh)]) / 1000
    return costs


def _prices(scenario: Scenario, quarters_s: list[int]) -> Floats:
    if scenario.prices is None:
        return np.zeros(len(quarters_s))
    price = np.array([scenario.prices.get(each, np.nan) for each in quarters_s], np.float64)
    for lacking in np.flatnonzero(~np.isfinite(price))[:1]:
        time = datetime.fromtimestamp(quarters_s[lacking], scenario.zone)
        raise InputError(
            f"there is no price for {time:%Y-%m-%d %H:%M}: give one for each quarter hour of the "
            "run, by the Unix time of its start"
        )
    return price
