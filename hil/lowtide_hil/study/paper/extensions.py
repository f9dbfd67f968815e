"""The two uses that the paper names without trying them: solar power and regulation."""

from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.neighbourhood import SLOTS_A_DAY
from lowtide_hil.study.paper.cases import NIGHT, Case, Trial, trial
from lowtide_hil.study.paper.findings import (
    STYLES,
    Claim,
    Finding,
    day_chart,
    load_chart,
    trial_figures,
    trial_table,
)
from lowtide_hil.study.report.page import Part, ReportTable, percent

SOLAR_W = 1500  # For each home, at noon under a clear sky.
SIGNAL_SHARE = 0.05  # Of the mean base load.
FOLLOWERS = ("published", "calibrated", "auto", "optimum")


def solar(case: Case, curve: Floats | None) -> Finding:
    scenario = case.scenario(curve)
    hour = np.arange(scenario.slots) * 24 / SLOTS_A_DAY  # Since the first noon.
    sun = np.cos(2 * np.pi * hour / 24).clip(0)
    hours = np.arange(int(hour[-1]) + 2)
    sky = np.interp(hour, hours, np.random.default_rng(1).uniform(0.4, 1, len(hours)))
    solar_w = (case.feeder.homes * SOLAR_W * sun * sky).astype(np.int64)
    run = trial("With solar", replace(scenario, base_w=scenario.base_w - solar_w), case.published)

    published, calibrated, auto = (run.scores[name] for name in FOLLOWERS[:3])
    claim = Claim(
        "Solar power can be treated as negative load.",
        f"The published constants close {percent(published.gap_closed)} of the gap and deliver "
        f"{percent(published.energy_delivered)} of the energy. Calibrated ones close "
        f"{percent(calibrated.gap_closed)}, and auto {percent(auto.gap_closed)}.",
        (calibrated.gap_closed or 0) > 0.5,
    )
    parts: list[Part] = [
        f"{case.name}, with {SOLAR_W / 1000:g} kW of panels for each home, and clouds that take up "
        "to 60% of it from hour to hour. The paper's drivers are away at noon, so no policy can "
        "fill that valley.",
        [load_chart(run)],
        trial_table(run),
    ]
    return Finding("Solar as negative load", parts, [claim], trial_figures(run))


def regulation(case: Case, curve: Floats | None, plain: Trial) -> Finding:
    size_w = SIGNAL_SHARE * plain.day.base_w.mean()
    signal_w = np.random.default_rng(2).uniform(-size_w, size_w, SLOTS_A_DAY).astype(np.int64)
    run = trial("With regulation", case.scenario(curve), case.published, signal_w=signal_w)

    asked_kw = -signal_w / 1000
    response_kw = {
        name: (run.outcomes[name].ev_w - plain.outcomes[name].ev_w) / 1000 for name in FOLLOWERS
    }
    followed = {
        name: float(np.polyfit(asked_kw[NIGHT], kw[NIGHT], 1)[0])
        for name, kw in response_kw.items()
    }
    claim = Claim(
        "A regulation signal can be added to the base load.",
        f"From midnight to 05:00 the cars follow {percent(followed['published'], 0)} of it with "
        f"the published constants, and {percent(followed['auto'], 0)} under auto.",
        followed["calibrated"] > 0.8,
    )
    series = {"asked for": asked_kw} | response_kw
    styles = STYLES | {"asked for": STYLES["base load"]}
    parts: list[Part] = [
        f"{case.name}. A new random signal of up to ±{size_w / 1000:,.0f} kW is added to the base "
        "load in each slot. The cars follow it by drawing that much less, which they can do only "
        "while they are filling a valley.",
        [load_chart(run), day_chart("The cars' response", run, series, "Change (kW)", styles)],
        ReportTable(
            ("Policy", "Share of the signal followed, midnight to 05:00"),
            [(name, percent(share, 0)) for name, share in followed.items()],
        ),
        trial_table(run),
    ]
    figures = trial_figures(run) | {"Signal followed": followed}
    return Finding("A regulation signal", parts, [claim], figures)
