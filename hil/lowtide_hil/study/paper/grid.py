"""The grid's view: voltage, transformer loading and losses, and how many cars a feeder can host."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.paper.cases import DAYS, Feeder, Trial, auto_on_last_day, last_day
from lowtide_hil.study.paper.findings import STYLES, Finding, day_chart
from lowtide_hil.study.paper.powerflow import Flow, Network
from lowtide_hil.study.policies import simulate
from lowtide_hil.study.report.page import Part, ReportTable, percent

POLICIES = ("uncontrolled", "auto", "optimum")
LOWEST_PU = 0.95  # ANSI C84.1, range A.
SAG_PU = 0.01
OVERLOAD = 1.05
SAMPLE_CARS = 300


@dataclass(frozen=True)
class Stress:
    """The worst of a day."""

    lowest_pu: float
    loading: float
    losses_kwh: float

    @classmethod
    def of(cls, flow: Flow) -> "Stress":
        losses_kwh = float(flow.losses_kw.mean()) * 24
        return cls(float(flow.lowest_pu.min()), float(flow.loading.max()), losses_kwh)


@dataclass(frozen=True)
class Limits:
    lowest_pu: float
    loading: float

    @classmethod
    def given(cls, no_cars: Stress) -> "Limits":
        """The usual limits, or a little beyond what the homes alone do if that is worse."""
        return cls(min(LOWEST_PU, no_cars.lowest_pu - SAG_PU), max(1, no_cars.loading * OVERLOAD))

    def hold(self, stress: Stress) -> bool:
        return stress.lowest_pu >= self.lowest_pu and stress.loading <= self.loading


def grid_view(
    feeder: Feeder, network: Network, trials: Sequence[Trial], curve: Floats | None
) -> Finding:
    base_kw = trials[0].day.base_w / 1000
    alone = network.solve(base_kw, np.zeros(len(base_kw)))
    stresses = {"no cars": Stress.of(alone)}
    flows = {}
    for trial in trials:
        for name in POLICIES:
            flows[name] = network.solve(base_kw, trial.outcomes[name].ev_w / 1000)
            stresses[f"{trial.name}, {name}"] = Stress.of(flows[name])
    limits = Limits.given(stresses["no cars"])
    hosted = {name: hosting_pct(feeder, network, name, curve, limits) for name in POLICIES}

    last, flows = trials[-1], {"no cars": alone} | flows
    styles = STYLES | {"no cars": {"line": STYLES["base load"]["line"] | {"width": 3}}}
    voltage = {name: flow.lowest_pu for name, flow in flows.items()}
    loading = {name: 100 * flow.loading for name, flow in flows.items()}
    parts: list[Part] = [
        "Homes and cars are spread over the spot loads in proportion, and OpenDSS solves each slot "
        "with the regulators at work. Loading is that of the transformer or regulator at the "
        "feeder's head. The paper makes the spot loads the day's mean, so the homes "
        f"alone reach {base_kw.max() / base_kw.mean():.2f} times that at their peak.",
        ReportTable(
            ("Day", "Lowest voltage (pu)", "Peak transformer loading", "Losses (kWh)"),
            [
                (name, f"{each.lowest_pu:.3f}", percent(each.loading, 0), f"{each.losses_kwh:,.0f}")
                for name, each in stresses.items()
            ],
        ),
        [
            day_chart(f"Voltage, {last.name}", last, voltage, "Lowest voltage (pu)", styles),
            day_chart(f"Loading, {last.name}", last, loading, "Transformer loading (%)", styles),
        ],
        _hosting_rule(limits, stresses["no cars"]),
        ReportTable(
            ("Policy", "Highest share of electric cars"),
            [(name, f"{pct}%") for name, pct in hosted.items()],
        ),
    ]
    figures = {
        "days": {name: asdict(each) for name, each in stresses.items()},
        "limits": asdict(limits),
        "hosted_share": {name: pct / 100 for name, pct in hosted.items()},
    }
    title = f"The grid's view: {feeder.name}"
    return Finding(title, parts, [], {title: figures})


def hosting_pct(
    feeder: Feeder, network: Network, policy: str, curve: Floats | None, limits: Limits
) -> int:
    """The highest share of electric cars, in whole percent, at which the limits hold."""

    def breaks(pct: int) -> bool:
        # The same few drivers stand for every share, which keeps the search quick and monotonic.
        scale = feeder.vehicles * pct / 100 / SAMPLE_CARS
        sample = neighbourhood(feeder.homes, SAMPLE_CARS, DAYS, base_scale=1 / scale, curve=curve)
        day = last_day(sample)
        outcome = auto_on_last_day(sample) if policy == "auto" else simulate(day, Options(policy))
        flow = network.solve(day.base_w * scale / 1000, outcome.ev_w * scale / 1000)
        return not limits.hold(Stress.of(flow))

    return bisect_left(range(1, 101), True, key=breaks)


def _hosting_rule(limits: Limits, no_cars: Stress) -> str:
    rule = (
        f"A share counts as hosted while the voltage stays at or above {limits.lowest_pu:.3f} pu "
        f"and the loading at or below {percent(limits.loading, 0)}. The search scales up a sample "
        f"of {SAMPLE_CARS} cars."
    )
    if Limits(LOWEST_PU, 1).hold(no_cars):
        return rule
    return (
        f"By the usual limits, {LOWEST_PU} pu and 100% loading, this feeder hosts no car: the "
        f"homes alone break them. So the limits give way as far as {SAG_PU} pu below the homes' "
        f"lowest voltage, and {OVERLOAD - 1:.0%} above their peak loading. {rule}"
    )
