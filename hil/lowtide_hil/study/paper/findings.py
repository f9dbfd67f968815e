"""What an experiment finds, and the table and chart in which most of them show it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.paper.cases import Trial
from lowtide_hil.study.report import charts
from lowtide_hil.study.report.page import Chart, ReportTable, Section, score_table

ALMOST_OPTIMAL = 0.95  # In gap closed.
MOST_ENERGY = 0.99  # A flat load bought with less of the energy supports no claim.
STYLES = {
    "base load": charts.BASE,
    "uncontrolled": charts.UNCONTROLLED,
    "published": charts.solid(charts.ORANGE),
    "calibrated": charts.solid(charts.GREEN),
    "levelled": {"line": {"color": charts.GREEN, "dash": "dash"}, "visible": "legendonly"},
    "auto": charts.solid(charts.BLUE),
    "auto, first day": {"line": {"color": charts.SKY, "width": 1.5}, "visible": "legendonly"},
    "forecast": {"line": {"color": charts.PURPLE, "width": 1.5}},
    "optimum": charts.OPTIMUM,
}


@dataclass(frozen=True)
class Claim:
    paper: str
    ours: str
    agree: bool  # Worked out from the figures, since they depend on the household curve.


@dataclass(frozen=True)
class Finding(Section):
    claims: Sequence[Claim]
    figures: Mapping[str, Any]  # For summary.json.


def trial_table(trial: Trial) -> ReportTable:
    scores = score_table(trial.scores)
    rows = []
    for name, *cells in scores.rows:
        given = trial.constants.get(name)
        constants = (f"{given.beta:g}", f"{given.offset_kwh:,.0f}") if given else ("", "")
        rows.append((name, *constants, *cells))
    return ReportTable((trial.name, "β", "C", *scores.head[1:]), rows)


def trial_figures(*trials: Trial) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for trial in trials:
        figures[trial.name] = rows = {name: asdict(each) for name, each in trial.scores.items()}
        rows["optimum"]["duality_gap"] = trial.yardsticks.optimum.duality_gap
        for name, options in trial.constants.items():
            rows[name] |= {"beta": options.beta, "offset_kwh": options.offset_kwh}
    return figures


def load_chart(trial: Trial, styles: Mapping[str, charts.Spec] = STYLES, title: str = "") -> Chart:
    load_kw = {"base load": trial.day.base_w / 1000}
    load_kw |= {name: trial.total_kw(name) for name in trial.outcomes}
    return day_chart(title or trial.name, trial, load_kw, "Total load (kW)", styles)


def day_chart(
    caption: str,
    trial: Trial,
    series: Mapping[str, Floats],
    title: str,
    styles: Mapping[str, charts.Spec] = STYLES,
) -> Chart:
    """The series that have a style, over the trial's day."""
    lines = [charts.line(name, y, styles[name]) for name, y in series.items() if name in styles]
    time_ms = charts.wall_clock_ms(trial.day, range(trial.day.slots))
    return charts.chart(caption, time_ms, lines, charts.CLOCK, charts.axis(title))
