"""The paper's four cases, and a day of one of them under every policy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_hil.study import model
from lowtide_hil.study.calibrate import threshold_gain, with_constants
from lowtide_hil.study.comparison import Score, Yardsticks, yardsticks
from lowtide_hil.study.measures import total_kw
from lowtide_hil.study.neighbourhood import SLOTS_A_DAY, neighbourhood
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.policies import simulate
from lowtide_hil.study.scenario import Scenario

DAYS = 8  # The last is shown. `auto` learns from the week before it.
NIGHT = slice(48, 68)  # Midnight to 05:00, in a day that starts at noon.


@dataclass(frozen=True)
class Feeder:
    name: str
    homes: int
    vehicles: int
    file: str  # Its OpenDSS script.


@dataclass(frozen=True)
class Case:
    feeder: Feeder
    share: float  # Of the vehicles that are electric.
    beta: float
    offset_kwh: float

    @property
    def name(self) -> str:
        return f"{self.feeder.name} at {self.share:.0%}"

    @property
    def published(self) -> Options:
        return Options("paper", beta=self.beta, offset_kwh=self.offset_kwh)

    def scenario(self, curve: Floats | None, priority_share: float = 0.0) -> Scenario:
        cars = round(self.share * self.feeder.vehicles)
        return neighbourhood(
            self.feeder.homes, cars, DAYS, curve=curve, priority_share=priority_share
        )


# The paper counts vehicles, at 1.8 to a home.
BUS_37 = Feeder("37-bus", 1890, 3402, "ieee37.dss")
BUS_123 = Feeder("123-bus", 2684, 4832, "IEEE123Master.dss")
CASES = (
    Case(BUS_37, 0.3, 0.0205, 577),
    Case(BUS_37, 0.5, 0.0161, 534),
    Case(BUS_123, 0.3, 0.0205, 815),
    Case(BUS_123, 0.5, 0.0161, 764),  # The paper prints 0.161.
)


@dataclass(frozen=True, eq=False)
class Trial:
    """One day under several policies."""

    name: str
    yardsticks: Yardsticks
    outcomes: dict[str, Outcome]
    constants: dict[str, Options]  # Of the outcomes under `paper`.

    @property
    def day(self) -> Scenario:
        return self.yardsticks.scenario

    @cached_property
    def scores(self) -> dict[str, Score]:
        return {name: self.yardsticks.score(each) for name, each in self.outcomes.items()}

    def total_kw(self, name: str) -> Floats:
        return total_kw(self.day, self.outcomes[name])

    def levelled_offset_kwh(self, beta: float) -> float:
        """The C at which a full car bids the level of the optimum's night."""
        gain = threshold_gain(np.array(beta), self.day.slot_s / 3600)
        return float(self.total_kw("optimum")[NIGHT].mean() / gain)

    def night_range_kw(self, name: str) -> float:
        return float(np.ptp(self.total_kw(name)[NIGHT]))


def trial(
    name: str,
    scenario: Scenario,
    published: Options,
    *,
    trace: bool = False,
    signal_w: Ints | None = None,
) -> Trial:
    """The scenario's last day. `signal_w` is added to that day's base load, with no warning."""
    day = last_day(scenario)
    if signal_w is not None:
        day = replace(day, base_w=day.base_w + signal_w)
    traced = range(len(day.sessions) if trace else 0)
    constants = {"published": published, "calibrated": with_constants(day, Options("paper"))}
    marks = yardsticks(day)
    outcomes = {
        "uncontrolled": marks.uncontrolled,
        **{label: simulate(day, options, traced) for label, options in constants.items()},
        "auto": auto_on_last_day(scenario, trace, signal_w),
        "optimum": marks.optimum,
    }
    return Trial(name, marks, outcomes, constants)


def last_day(scenario: Scenario) -> Scenario:
    """No stay crosses noon, so only `auto` carries anything from one day into the next."""
    start = scenario.time(scenario.slots - SLOTS_A_DAY)
    sessions = tuple(each for each in scenario.sessions if each.arrival >= start)
    return Scenario(start, scenario.base_w[-SLOTS_A_DAY:], sessions)


def auto_on_last_day(
    scenario: Scenario, trace: bool = False, signal_w: Ints | None = None
) -> Outcome:
    earlier = int((scenario.stays.first < scenario.slots - SLOTS_A_DAY).sum())
    traced = range(earlier, len(scenario.sessions)) if trace else ()
    if signal_w is not None:
        signal_w = np.pad(signal_w, (scenario.slots - SLOTS_A_DAY, 0))
    whole = model.run(scenario, Options("auto"), traced, signal_w=signal_w)
    return Outcome(
        whole.ev_w[-SLOTS_A_DAY:],
        whole.delivered_wh[earlier:],
        whole.starts[earlier:],
        traces={session - earlier: need_wh for session, need_wh in whole.traces.items()},
    )
