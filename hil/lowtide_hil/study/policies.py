"""Run a scenario under any policy: those of the boards, and the two yardsticks."""

from collections.abc import Collection

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.errors import InputError
from lowtide_hil.study import model, optimum
from lowtide_hil.study.bill import MAX_PRICE, has_tariff
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.least_bill import least_bill
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario

POLICIES = ("auto", "paper", "uncontrolled", "optimum", "forecast")
FORECAST_ERROR = 0.1


def simulate(
    scenario: Scenario, options: Options | None = None, traced: Collection[int] = ()
) -> Outcome:
    """Run the scenario. `traced` names the sessions, by position, to follow slot by slot."""
    options = options or Options()
    check(options, scenario.prices is not None)
    if options.policy == "optimum" and has_tariff(scenario, options):
        return least_bill(scenario, options, traced)
    if options.policy == "optimum":
        return optimum.solve(scenario, options.limit_w, traced)
    if options.policy == "forecast":
        return optimum.solve(scenario, options.limit_w, traced, forecast_w=forecast_w(scenario))
    return model.run(scenario, with_constants(scenario, options), traced)


def check(options: Options, has_prices: bool = False) -> None:
    """Refuse options that a run would have to ignore."""
    if options.policy not in POLICIES:
        raise InputError(f"there is no policy {options.policy!r}: use one of {', '.join(POLICIES)}")
    if options.policy in ("optimum", "forecast") and (options.ready_by or not options.soc_known):
        flag = "--ready-by" if options.ready_by else "--soc none"
        raise InputError(
            f"policy {options.policy} has no boards, and knows every need and departure: "
            f"leave out {flag}, or give --policy auto"
        )
    if options.ready_by and options.departures_known:
        raise InputError(
            "--ready-by is a standing time for drivers who state no departure: "
            "add --departures unknown"
        )
    _check_tariff(options, has_prices)


def _check_tariff(options: Options, has_prices: bool) -> None:
    peak, export = options.peak_price, options.export_price
    if peak is not None and not 0 <= peak <= MAX_PRICE:
        raise InputError(f"--peak-price is {peak:g}: give a price per kW from 0 to {MAX_PRICE:,}")
    if export is not None and not abs(export) <= MAX_PRICE:
        raise InputError(
            f"--export-price is {export:g}: give a price per kWh "
            f"from -{MAX_PRICE:,} to {MAX_PRICE:,}"
        )
    if export is not None and not has_prices:
        raise InputError("--export-price needs a price for import too: add --prices FILE")
    if options.policy in ("paper", "forecast") and (has_prices or peak is not None):
        raise InputError(
            f"policy {options.policy} only flattens the load, and cannot follow a tariff: "
            f"leave out {'--prices' if has_prices else '--peak-price'}, or give --policy auto"
        )


def forecast_w(scenario: Scenario) -> Floats:
    """The base load with an error of up to 10%, drawn for each hour and the same in every run."""
    hour = np.arange(scenario.slots) * scenario.slot_s / 3600
    hours = np.arange(int(hour[-1]) + 2)
    error = np.random.default_rng(0).uniform(-FORECAST_ERROR, FORECAST_ERROR, len(hours))
    return scenario.base_w * (1 + np.interp(hour, hours, error))
