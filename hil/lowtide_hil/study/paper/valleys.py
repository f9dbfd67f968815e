"""Valley filling on the two feeders: the online rule beside the optimum and the forecast."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.policy import Paper
from lowtide_hil.study.model import paper_threshold_w
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.paper.cases import NIGHT, Case, Trial, trial
from lowtide_hil.study.paper.findings import (
    ALMOST_OPTIMAL,
    MOST_ENERGY,
    Claim,
    Finding,
    load_chart,
    trial_figures,
    trial_table,
)
from lowtide_hil.study.policies import simulate
from lowtide_hil.study.report.page import Part, percent

FLAT = 0.01  # A night is flat if its load ranges over less than this share of its mean.
OPTIMUM = Options("optimum")


def valley_trial(case: Case, curve: Floats | None) -> Trial:
    plain = trial(case.name, case.scenario(curve), case.published)
    levelled = replace(case.published, offset_kwh=plain.levelled_offset_kwh(case.beta))
    outcomes = dict(plain.outcomes)
    outcomes["levelled"] = simulate(plain.day, levelled)
    outcomes["auto"] = outcomes.pop("auto")
    outcomes["auto, first day"] = simulate(plain.day, Options("auto"))
    outcomes["forecast"] = simulate(plain.day, Options("forecast"))
    outcomes["optimum"] = outcomes.pop("optimum")  # Last, so that it is drawn on top.
    return replace(plain, outcomes=outcomes, constants=plain.constants | {"levelled": levelled})


def small_feeder(cases: Sequence[Case], trials: Sequence[Trial]) -> Finding:
    bisections, ladders = (_rounds(cases[0], trials[0], bisect) for bisect in (True, False))
    online_s, optimum_s = (_seconds(trials[-1], o) for o in (cases[-1].published, OPTIMUM))
    claims = [
        Claim(
            "37-bus: the optimum is perfectly flat at night.",
            f"From midnight to 05:00 it ranges over {_ranges(trials, 'optimum')}.",
            all(_flat(each, "optimum") for each in trials),
        ),
        _near_optimum("37-bus: the online rule gives almost the optimum's load.", trials),
        Claim(
            "A plan on a forecast with 10% error cannot keep the night flat.",
            f"Its night ranges over {_ranges(trials, 'forecast')}. Yet it closes "
            f"{_gaps(trials, 'forecast')} of the gap.",
            not any(_flat(each, "forecast") for each in trials),
        ),
        Claim(
            "A slot converges in about 20 iterations.",
            f"Bisection takes {bisections} rounds to the watt. The ladder takes {ladders}.",
            15 <= bisections <= 25,
        ),
        Claim(
            "A day takes 0.58 s online, and the optimum thousands of times as long: 3,900 s.",
            f"On this computer, {online_s:.2f} s online and {optimum_s:.2f} s for the optimum.",
            optimum_s > 1000 * online_s,
        ),
    ]
    return _finding(cases, trials, claims)


def large_feeder(cases: Sequence[Case], trials: Sequence[Trial]) -> Finding:
    last = trials[-1]
    printed = simulate(last.day, replace(cases[-1].published, beta=10 * cases[-1].beta))
    delivered = last.yardsticks.score(printed).energy_delivered
    duality_gap = last.yardsticks.optimum.duality_gap
    claims = [
        _near_optimum("123-bus: the online rule gives a flat load, at the optimal cost.", trials),
        Claim(
            "123-bus: the optimum is too large to compute.",
            f"For {len(last.day.sessions):,} cars it takes {_seconds(last, OPTIMUM):.2f} s, with a "
            f"certified duality gap of {duality_gap:.0e}.",
            duality_gap > 1e-4,
        ),
        Claim(
            "123-bus at 50% uses β = 0.161.",
            f"As printed, it delivers {percent(delivered)} of the energy. We take it for 0.0161.",
            delivered > 0.5,
        ),
    ]
    return _finding(cases, trials, claims)


def _finding(cases: Sequence[Case], trials: Sequence[Trial], claims: list[Claim]) -> Finding:
    feeder = cases[0].feeder
    fleets = " and ".join(f"{len(each.day.sessions):,}" for each in trials)
    parts: list[Part] = [
        f"{feeder.homes:,} homes, with {fleets} electric cars.",
        [load_chart(each) for each in trials],
        *map(trial_table, trials),
    ]
    return Finding(f"The {feeder.name} feeder", parts, claims, trial_figures(*trials))


def _near_optimum(claim: str, trials: Sequence[Trial]) -> Claim:
    """The claim holds if in each case some constants come close and deliver the energy."""
    ours = (
        f"Of the gap, the published constants close {_gaps(trials, 'published')}, calibrated ones "
        f"{_gaps(trials, 'calibrated')}, and levelled ones {_gaps(trials, 'levelled')}. "
        f"Auto closes {_gaps(trials, 'auto')}."
    )
    agree = all(
        any(
            (score.gap_closed or 0) >= ALMOST_OPTIMAL and score.energy_delivered >= MOST_ENERGY
            for score in map(each.scores.__getitem__, each.constants)
        )
        for each in trials
    )
    return Claim(claim, ours, agree)


def _flat(trial: Trial, name: str) -> bool:
    return bool(trial.night_range_kw(name) < FLAT * abs(trial.total_kw(name)[NIGHT].mean()))


def _gaps(trials: Sequence[Trial], name: str) -> str:
    scores = [each.scores[name] for each in trials]
    gaps = " and ".join(percent(score.gap_closed) for score in scores)
    if all(score.energy_delivered >= MOST_ENERGY for score in scores):
        return gaps
    energy = " and ".join(percent(score.energy_delivered) for score in scores)
    return f"{gaps} (but with {energy} of the energy)"


def _ranges(trials: Sequence[Trial], name: str) -> str:
    return " and ".join(f"{each.night_range_kw(name):,.0f}" for each in trials) + " kW"


def _seconds(trial: Trial, options: Options) -> float:
    start_s = time.process_time()
    simulate(trial.day, options)
    return time.process_time() - start_s


def _rounds(case: Case, trial: Trial, bisect: bool) -> int:
    """The rounds that clear midnight, with the cars spread evenly from empty to full."""
    stays = trial.day.stays
    cars = len(stays.seat)
    need_wh = stays.need_wh * np.arange(1, cars + 1) // cars
    terms = Paper(case.beta, case.offset_kwh, trial.day.slot_s).terms
    base_w = int(trial.day.base_w[NIGHT.start])
    auction = Auction(base_w, None, int(stays.power_w.sum()), cars, bisect)
    auction.resolve(stays.seat, paper_threshold_w(terms, need_wh, stays.priority), stays.power_w)
    return auction.round
