"""Theorem 3: cost within O(1/β) of the optimum, for queues of O(β).

Sessions forget what a car lacked when it left. The theorem's queues carry it over from day to day
and have no battery to bound them, so they are played here on their own.
"""

from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.calibrate import EFFICIENCY, clear_kw, threshold_gain
from lowtide_hil.study.neighbourhood import DAILY_KWH, SLOTS_A_DAY
from lowtide_hil.study.paper.cases import Case, Trial
from lowtide_hil.study.paper.findings import ALMOST_OPTIMAL, Claim, Finding
from lowtide_hil.study.report import charts
from lowtide_hil.study.report.page import Part, ReportTable, percent
from lowtide_hil.study.scenario import Scenario

DAYS = 60
BATTERY_KWH = 16
BETA_FACTORS = 2.0 ** np.arange(-10, -2)  # Larger queues would not settle within `DAYS`.
OFFSET_FACTORS = (0.95, 0.98, 1, 1.02, 1.05, 1.1)


@dataclass(frozen=True)
class Settled:
    """The last day, for each pair of constants."""

    variance_kw2: Floats
    mean_queue_kwh: Floats  # For one car, over the day.
    leaving_queue_kwh: Floats


def settle(day: Scenario, beta: Floats, offset_kwh: Floats, days: int = DAYS) -> Settled:
    """Repeat the day, with its stays dealt out anew. A car's queue grows as it comes home."""
    stays = day.stays
    slot_h = day.slot_s / 3600
    gain = threshold_gain(beta, slot_h)[:, None]
    queue_kwh = np.zeros((len(beta), len(stays.seat)))
    total_kw, mean_kwh = np.zeros((2, SLOTS_A_DAY, len(beta)))
    random = np.random.default_rng(0)
    for slot in list(range(SLOTS_A_DAY)) * days:
        if slot == 0:
            queue_kwh = random.permutation(queue_kwh, axis=1)
        queue_kwh += (stays.first == slot) * stays.need_wh / 1000 * EFFICIENCY
        home = (stays.first <= slot) & (slot < stays.end)
        bid_kw = np.minimum(queue_kwh[:, home] / EFFICIENCY / slot_h, stays.power_w[home] / 1000)
        threshold_kw = (queue_kwh[:, home] + offset_kwh[:, None]) * gain
        won_kw = clear_kw(threshold_kw, bid_kw, day.base_w[slot] / 1000)
        queue_kwh[:, home] -= won_kw * EFFICIENCY * slot_h
        total_kw[slot] = day.base_w[slot] / 1000 + won_kw.sum(axis=1)
        mean_kwh[slot] = queue_kwh.mean(axis=1)
    return Settled(total_kw.var(axis=0), mean_kwh.mean(axis=0), queue_kwh.mean(axis=1))


def theorem_3(case: Case, plain: Trial) -> Finding:
    worst, best = (plain.scores[name].variance_kw2 for name in ("uncontrolled", "optimum"))
    beta = case.beta * BETA_FACTORS
    swept = settle(plain.day, beta, np.zeros(len(beta)))
    excess_kw2 = swept.variance_kw2 - best
    queue_kwh = swept.mean_queue_kwh

    offset_kwh = plain.levelled_offset_kwh(case.beta) * np.array(OFFSET_FACTORS)
    tuned = settle(plain.day, np.full(len(offset_kwh), case.beta), offset_kwh)
    closed = (worst - tuned.variance_kw2) / (worst - best)

    growth = float(np.log2(queue_kwh[-1] / queue_kwh[-2]))
    claim = Claim(
        "Theorem 3: the cost comes within O(1/β) of the optimum, and queues grow as O(β).",
        f"Over a {beta[-1] / beta[0]:.0f}-fold rise in β, the excess cost falls from "
        f"{excess_kw2[0]:,.0f} to {excess_kw2[-1]:,.0f} kW². The mean queue ends at "
        f"{queue_kwh[-1]:,.0f} kWh, growing as β to the power {growth:.2f}. The battery holds "
        f"{BATTERY_KWH} kWh.",
        bool(excess_kw2[-1] <= excess_kw2[-2] / 2 and growth < 1.1),
    )
    levelled = OFFSET_FACTORS.index(1)
    lack_kwh = tuned.leaving_queue_kwh
    well_chosen = Claim(
        "With well-chosen constants, the rule is near optimal in the long run.",
        f"With queues carried over from day to day, a levelled C closes {percent(closed[levelled])}"
        f" of the gap, and cars leave {lack_kwh[levelled]:.1f} kWh below full. With a C "
        f"{1 - OFFSET_FACTORS[0]:.0%} lower, they lack {lack_kwh[0]:.1f} kWh.",
        bool(closed[levelled] >= ALMOST_OPTIMAL and lack_kwh[levelled] < BATTERY_KWH - DAILY_KWH),
    )
    marked = charts.solid(charts.ORANGE) | {"mode": "lines+markers"}
    beta_axis = charts.axis("β", type="log", tickformat=".1~e", dtick="D2")
    cost = [
        charts.line("Algorithm 1", swept.variance_kw2, marked),
        charts.line("optimum", np.full(len(beta), best), charts.OPTIMUM),
    ]
    queue = [
        charts.line("Algorithm 1", queue_kwh, marked),
        charts.line("battery", np.full(len(beta), BATTERY_KWH), charts.LIMIT),
    ]
    cost_axis = charts.axis("Variance (kW²)", rangemode="tozero")
    queue_axis = charts.axis("Mean queue (kWh)", type="log", dtick="D2", minorloglabels="complete")
    rows = zip(offset_kwh, closed, lack_kwh, strict=True)
    parts: list[Part] = [
        f"{case.name}, with C = 0. Here what a car lacks when it leaves stays in its queue, as in "
        f"the theorem, and about {DAILY_KWH} kWh join it each day. The figures are those of day "
        f"{DAYS}. By Theorem 1, cost and variance differ by a constant.",
        [
            charts.chart("Cost against β", beta, cost, beta_axis, cost_axis),
            charts.chart("Queue length against β", beta, queue, beta_axis, queue_axis),
        ],
        f"C takes the place of a long queue. With β = {case.beta:g} and queues carried over, the "
        "table varies C around its levelled value. Too high a C fills the valley too early, and "
        "too low a C leaves the batteries ever emptier.",
        ReportTable(
            ("C (kWh)", "Gap closed", "Mean lack on leaving (kWh)"),
            [(f"{c:,.1f}", percent(gap), f"{kwh:.1f}") for c, gap, kwh in rows],
            text_columns=0,
        ),
    ]
    figures = {
        "Theorem 3": {
            "beta": beta.tolist(),
            "variance_kw2": swept.variance_kw2.tolist(),
            "mean_queue_kwh": queue_kwh.tolist(),
        },
        "Queues carried over": {
            "offset_kwh": offset_kwh.tolist(),
            "gap_closed": closed.tolist(),
            "leaving_queue_kwh": lack_kwh.tolist(),
        },
    }
    return Finding("Theorem 3: cost against queue length", parts, [claim, well_chosen], figures)
