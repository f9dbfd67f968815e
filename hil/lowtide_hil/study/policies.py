"""Run a scenario under any policy: those of the boards, and the two yardsticks."""

from collections.abc import Collection

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.errors import InputError
from lowtide_hil.study import model, optimum
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario

POLICIES = ("auto", "paper", "uncontrolled", "optimum", "forecast")
FORECAST_ERROR = 0.1


def simulate(
    scenario: Scenario, options: Options | None = None, traced: Collection[int] = ()
) -> Outcome:
    """Run the scenario. `traced` names the sessions, by position, to follow slot by slot."""
    options = options or Options()
    check(options)
    if options.policy == "optimum":
        return optimum.solve(scenario, options.limit_w, traced)
    if options.policy == "forecast":
        return optimum.solve(scenario, options.limit_w, traced, forecast_w=forecast_w(scenario))
    return model.run(scenario, with_constants(scenario, options), traced)


def check(options: Options) -> None:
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


def forecast_w(scenario: Scenario) -> Floats:
    """The base load with an error of up to 10%, drawn for each hour and the same in every run."""
    hour = np.arange(scenario.slots) * scenario.slot_s / 3600
    hours = np.arange(int(hour[-1]) + 2)
    error = np.random.default_rng(0).uniform(-FORECAST_ERROR, FORECAST_ERROR, len(hours))
    return scenario.base_w * (1 + np.interp(hour, hours, error))
