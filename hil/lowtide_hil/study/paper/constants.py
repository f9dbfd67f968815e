"""What the paper's two constants do: C sets a car's priority, and β the level of the night."""

from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Mask
from lowtide_aggregator.control.policy.fixed import PRIORITY_KWH
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.paper.cases import Case, Trial, trial
from lowtide_hil.study.paper.findings import (
    MOST_ENERGY,
    STYLES,
    Claim,
    Finding,
    day_chart,
    load_chart,
    trial_figures,
    trial_table,
)
from lowtide_hil.study.policies import simulate
from lowtide_hil.study.report import charts
from lowtide_hil.study.report.page import Part, ReportTable, percent

PRIORITY_SHARE = 0.1
BETA_FACTORS = (0.2, 1, 5)
COMPARED = ("published", "calibrated", "auto")


def priority_classes(case: Case, curve: Floats | None) -> Finding:
    scenario = case.scenario(curve, PRIORITY_SHARE)
    run = trial("Two classes", scenario, case.published, trace=True)
    stays = run.day.stays
    classes = {"high": stays.priority > 0, "low": stays.priority == 0}
    charged, styles, hours = {}, {}, {}
    for name in COMPARED:
        need_wh = _need_wh(run, name)
        waiting_h = ((need_wh > 0) & _present(run)).sum(axis=1) * run.day.slot_s / 3600
        hours[name] = {label: float(waiting_h[cars].mean()) for label, cars in classes.items()}
        for (label, cars), dash in zip(classes.items(), ("solid", "dash"), strict=True):
            left = need_wh[cars].sum(axis=0) / stays.need_wh[cars].sum()
            charged[f"{name}, {label}"] = 100 * (1 - left)
            styles[f"{name}, {label}"] = {"line": STYLES[name]["line"] | {"dash": dash}}

    high_h, low_h = hours["published"].values()
    claim = Claim(
        "Cars of high priority finish much earlier.",
        f"They are full {high_h:.1f} h after they arrive, and the others after {low_h:.1f} h. "
        "Under auto: {high:.1f} h and {low:.1f} h.".format(**hours["auto"]),
        high_h < low_h - 1,
    )
    table = ReportTable(
        ("Mean hours until full or gone", "High priority", "Low priority"),
        [(name, *(f"{each:.1f}" for each in row.values())) for name, row in hours.items()],
    )
    parts: list[Part] = [
        f"{case.name}. A tenth of the cars have C = {case.offset_kwh + PRIORITY_KWH:,.0f}, and the "
        f"rest C = {case.offset_kwh:,.0f}.",
        [load_chart(run), day_chart("Each class", run, charged, "Need charged (%)", styles)],
        table,
        trial_table(run),
    ]
    figures = trial_figures(run) | {"Hours until full": hours}
    return Finding("Two priority classes", parts, [claim], figures)


def effect_of_beta(case: Case, plain: Trial) -> Finding:
    betas = [round(case.beta * factor, 6) for factor in BETA_FACTORS]
    fixed = {f"β = {beta:g}": replace(case.published, beta=beta) for beta in betas}
    fitted = {
        f"β = {beta:g}, C calibrated": with_constants(plain.day, Options("paper", beta=beta))
        for beta in betas
    }
    constants = fixed | fitted
    outcomes = {name: simulate(plain.day, options) for name, options in constants.items()}
    outcomes |= {name: plain.outcomes[name] for name in ("auto", "optimum")}
    run = Trial("Effect of β", plain.yardsticks, outcomes, constants)

    colours = [charts.solid(each) for each in (charts.RED, charts.ORANGE, charts.GREEN)]
    drawn = [
        load_chart(run, STYLES | dict(zip(names, colours, strict=True)), title)
        for title, names in (("With the published C", fixed), ("With C calibrated", fitted))
    ]
    small, middle, large = (run.scores[name] for name in fixed)
    claims = [
        Claim(
            "A small β charges more greedily.",
            f"β = {betas[0]:g} closes {percent(small.gap_closed)} of the gap, with a peak of "
            f"{small.peak_kw:,.0f} kW against {middle.peak_kw:,.0f} kW.",
            small.variance_kw2 > middle.variance_kw2,
        ),
        Claim(
            "A large β gives a flatter load.",
            f"With the same C, β = {betas[-1]:g} delivers {percent(large.energy_delivered)} of the "
            f"energy, at a variance of {large.variance_kw2:,.0f} kW² against "
            f"{middle.variance_kw2:,.0f} kW².",
            large.variance_kw2 < middle.variance_kw2 and large.energy_delivered >= MOST_ENERGY,
        ),
    ]
    explanation = (
        f"{case.name}. A car charges while total load is below (U + C) η Δt / 2β. C is many times "
        "the battery's size, so the two constants set the level of the night, and five times β "
        "means a fifth of that level. Gap closed means little where the energy is not delivered."
    )
    parts: list[Part] = [explanation, drawn, trial_table(run)]
    return Finding("The effect of β", parts, claims, trial_figures(run))


def _need_wh(run: Trial, name: str) -> Floats:
    """What each car lacks at the start of each slot of the day."""
    stays, outcome = run.day.stays, run.outcomes[name]
    need_wh = np.repeat(stays.need_wh[:, None].astype(float), run.day.slots, axis=1)
    for car, trace in outcome.traces.items():
        need_wh[car, stays.first[car] : stays.end[car]] = trace
        need_wh[car, stays.end[car] :] -= outcome.delivered_wh[car]
    return need_wh


def _present(run: Trial) -> Mask:
    slot, stays = np.arange(run.day.slots), run.day.stays
    return (stays.first[:, None] <= slot) & (slot < stays.end[:, None])
