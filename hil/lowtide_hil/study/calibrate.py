"""Find the paper's constants β and C for a scenario, with hindsight.

A run of the model for each candidate would take minutes. So the search plays all candidates at
once, on the outcome of Algorithm 1 alone: cars win in order of threshold, with no auction. The
model then checks the winner.
"""

from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.policy.fixed import PRIORITY_KWH
from lowtide_hil.study import model
from lowtide_hil.study.measures import measure, scored_slots
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import EFFICIENCY_PCT, Scenario

ENERGY_SHARE = 0.999  # Of what the cars get when only the limit holds them back.
MARGIN = 1e-4  # The search knows no whole amps and no turns among ties, and the model does.
# How far a usual need lifts a car's threshold, in standard deviations of the load.
LIFTS = (0.03, 0.1, 0.3, 0.6, 1.2, 2.5, 6.0, 20.0)
OFFSETS = 6  # Tried for each β in each pass.
PASSES = 4
CHECKS = 8
EFFICIENCY = EFFICIENCY_PCT / 100


def needs_constants(options: Options) -> bool:
    return options.policy == "paper" and (options.beta is None or options.offset_kwh is None)


def with_constants(scenario: Scenario, options: Options) -> Options:
    """The options, with the β and C that deliver the energy at the least variance.

    A β that is given is kept. Options that need no constants, or have both, come back as they are.
    Hindsight knows every need, so the constants are those for boards with a SoC.
    """
    if not needs_constants(options):
        return options
    stays = scenario.stays
    slot_h = scenario.slot_s / 3600
    base_kw = scenario.base_w / 1000
    queue_kwh = stays.need_wh / 1000 * EFFICIENCY
    weight_kwh = queue_kwh + stays.priority * PRIORITY_KWH
    fleet_kw = _plugged_kw(scenario)
    swing_kw = max(base_kw.std(), fleet_kw.std() / 2, 1.0)
    usual_kwh = max(queue_kwh.sum() / max(len(queue_kwh), 1), 0.1)

    wanted = EFFICIENCY * slot_h * usual_kwh / (2 * swing_kw * np.array(LIFTS))
    beta = np.array([float(f"{each:.3g}") for each in wanted.clip(1e-4, 1e4)])
    if options.beta is not None:
        beta = np.array([options.beta])
    gain = threshold_gain(beta, slot_h)
    # At `low` no car ever charges, and at `high` none ever waits.
    low = (base_kw.min() / gain - weight_kwh.max(initial=0)).clip(-1e6, 1e6)
    high = ((base_kw + fleet_kw).max() / gain - weight_kwh.min(initial=0)).clip(-1e6, 1e6)

    rows = np.arange(len(beta))
    most_kwh = 0.0
    for _ in range(PASSES):
        offsets = np.linspace(low, high, OFFSETS + 1, axis=1).round(3)
        tried = _play(scenario, options.limit_w, gain.repeat(OFFSETS), offsets[:, 1:].ravel())
        delivered_kwh, variance = (each.reshape(-1, OFFSETS) for each in tried)
        most_kwh = max(most_kwh, delivered_kwh.max())
        enough = delivered_kwh >= (ENERGY_SHARE + MARGIN) * most_kwh
        lowest = np.where(enough.any(axis=1), enough.argmax(axis=1), OFFSETS - 1)
        low, high = offsets[rows, lowest], offsets[rows, lowest + 1]
    best = np.lexsort((variance[rows, lowest], ~enough[rows, lowest]))[0]
    found = _checked(
        replace(scenario, without_soc=frozenset()),
        replace(options, beta=float(beta[best]), soc_known=True),
        float(high[best]),
        float(swing_kw / gain[best] / 200),
    )
    return replace(found, soc_known=options.soc_known)


def _checked(scenario: Scenario, options: Options, offset_kwh: float, step_kwh: float) -> Options:
    """Raise C by growing steps until the model, too, delivers the energy."""

    def delivered(options: Options) -> float:
        return measure(scenario, model.run(scenario, options)).energy_delivered

    most = 1.0
    if options.limit_w is not None:
        most = delivered(Options("uncontrolled", limit_w=options.limit_w))
    for check in range(CHECKS):
        raised_kwh = min(offset_kwh + step_kwh * (2**check - 1), 1e6)
        options = replace(options, offset_kwh=round(raised_kwh, 3))
        if delivered(options) >= ENERGY_SHARE * most:
            break
    return options


def threshold_gain(beta: Floats, slot_h: float) -> Floats:
    """Kilowatts of threshold for each kWh of U + C."""
    return EFFICIENCY * slot_h / (2 * beta)


def clear_kw(
    threshold_kw: Floats, bid_kw: Floats, base_kw: float, limit_kw: float = np.inf
) -> Floats:
    """The power that each car wins in one slot. Each row is a separate candidate."""
    in_order = np.arange(len(bid_kw))[:, None], np.argsort(-threshold_kw, axis=1)
    before_kw = np.empty_like(bid_kw)
    before_kw[in_order] = base_kw + np.cumsum(bid_kw[in_order], axis=1)
    before_kw -= bid_kw
    allowed_kw = (limit_kw - before_kw).clip(0, bid_kw)
    return np.where(before_kw + bid_kw / 2 <= threshold_kw, allowed_kw, 0)


def _plugged_kw(scenario: Scenario) -> Floats:
    stays = scenario.stays
    change_w = np.zeros(scenario.slots + 1)
    np.add.at(change_w, stays.first.clip(max=scenario.slots), stays.power_w)
    np.add.at(change_w, stays.end.clip(max=scenario.slots), -stays.power_w)
    return np.cumsum(change_w[:-1]) / 1000


def _play(
    scenario: Scenario, limit_w: int | None, gain: Floats, offset_kwh: Floats
) -> tuple[Floats, Floats]:
    """For each candidate: the kWh given to the sessions that end in the run, and the variance."""
    stays = scenario.stays
    slot_h = scenario.slot_s / 3600
    limit_kw = np.inf if limit_w is None else limit_w / 1000
    by_arrival = np.argsort(stays.first, kind="stable")
    arrived = np.searchsorted(stays.first[by_arrival], np.arange(scenario.slots + 1))
    total_kw = np.repeat(scenario.base_w[:, None] / 1000, len(gain), axis=1)
    delivered_kwh = np.zeros(len(gain))
    present = np.zeros(0, np.int64)
    need_kwh = np.zeros((len(gain), 0))
    for slot, base_kw in enumerate(scenario.base_w / 1000):
        new = by_arrival[arrived[slot] : arrived[slot + 1]]
        if len(new):
            present = np.concatenate((present, new))
            new_kwh = np.broadcast_to(stays.need_wh[new] / 1000, (len(gain), len(new)))
            need_kwh = np.concatenate((need_kwh, new_kwh), axis=1)
        staying = (stays.end[present] > slot) & need_kwh.any(axis=0)
        present, need_kwh = present[staying], need_kwh[:, staying]
        if not len(present):
            continue
        weight_kwh = need_kwh * EFFICIENCY + stays.priority[present] * PRIORITY_KWH
        threshold_kw = (weight_kwh + offset_kwh[:, None]) * gain[:, None]
        bid_kw = np.minimum(need_kwh / slot_h, stays.power_w[present] / 1000)
        won_kw = clear_kw(threshold_kw, bid_kw, base_kw, limit_kw)
        need_kwh -= won_kw * slot_h
        total_kw[slot] += won_kw.sum(axis=1)
        delivered_kwh += won_kw[:, stays.complete[present]].sum(axis=1) * slot_h
    return delivered_kwh, total_kw[scored_slots(scenario)].var(axis=0)
