"""The figures by which a run is judged."""

from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_hil.study.outcome import Outcome
from lowtide_hil.study.scenario import Scenario

LEARNING_DAYS = 14
CLOSING_DAYS = 2
SHORT_WH = 50  # A car that lacks less has left full: this is a few hundred metres of range.
FAR_SHORT_WH = 2000


@dataclass(frozen=True)
class Measures:
    """Peak, energy and starts cover the whole run. Variance covers the scored slots."""

    peak_kw: float
    variance_kw2: float
    energy_delivered: float  # As a share of the need of the sessions that end within the run.
    mean_starts: float  # Over the same sessions, without those that need nothing.
    sessions_short: int
    sessions_short_over_2_kwh: int = 0


def measure(scenario: Scenario, outcome: Outcome) -> Measures:
    stays = scenario.stays
    judged = stays.complete & (stays.need_wh > 0)
    need_wh = stays.need_wh[judged]
    delivered_wh = np.minimum(outcome.delivered_wh[judged], need_wh)
    return Measures(
        peak_kw=float(total_kw(scenario, outcome).max()),
        variance_kw2=variance_kw2(scenario, outcome),
        energy_delivered=float(delivered_wh.sum() / need_wh.sum()) if judged.any() else 1.0,
        mean_starts=float(outcome.starts[judged].mean()) if judged.any() else 0.0,
        sessions_short=len(left_short(scenario, outcome)),
        sessions_short_over_2_kwh=int((need_wh - delivered_wh > FAR_SHORT_WH).sum()),
    )


def gap_closed(
    scenario: Scenario, outcome: Outcome, uncontrolled: Outcome, optimum: Outcome
) -> float | None:
    """The share of the way from uncontrolled charging's variance to the optimum's.

    None if there is no way to go, as when no car has time to spare.
    """
    ours, worst, best = (variance_kw2(scenario, each) for each in (outcome, uncontrolled, optimum))
    # One watt of rounding could put the two this far apart.
    if worst**0.5 - best**0.5 <= 0.001:
        return None
    return (worst - ours) / (worst - best)


def scored_slots(scenario: Scenario) -> slice:
    """All but the first 14 and the last 2 days, or the whole run if that leaves under a day."""
    day = 86400 // scenario.slot_s
    first, end = LEARNING_DAYS * day, scenario.slots - CLOSING_DAYS * day
    return slice(first, end) if end - first >= day else slice(0, scenario.slots)


def total_kw(scenario: Scenario, outcome: Outcome) -> Floats:
    return (scenario.base_w + outcome.ev_w) / 1000


def variance_kw2(scenario: Scenario, outcome: Outcome) -> float:
    return float(total_kw(scenario, outcome)[scored_slots(scenario)].var())


def left_short(scenario: Scenario, outcome: Outcome) -> Ints:
    """The sessions that ended without energy that fitted in their stay, worst first."""
    short_wh = (scenario.stays.need_wh - outcome.delivered_wh) * scenario.stays.complete
    order = np.argsort(-short_wh, kind="stable")
    return order[short_wh[order] >= SHORT_WH]
