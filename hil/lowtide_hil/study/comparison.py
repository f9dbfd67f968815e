"""An outcome beside its two yardsticks: uncontrolled charging and the optimum."""

from dataclasses import dataclass, field

from lowtide_hil.study import model
from lowtide_hil.study.measures import Measures, gap_closed, measure
from lowtide_hil.study.optimum import Optimum, solve
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario


@dataclass(frozen=True)
class Score(Measures):
    gap_closed: float | None = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Yardsticks:
    scenario: Scenario
    uncontrolled: Outcome  # With no limit either: what the site would draw without lowtide.
    optimum: Optimum

    def score(self, outcome: Outcome) -> Score:
        closed = gap_closed(self.scenario, outcome, self.uncontrolled, self.optimum)
        return Score(**vars(measure(self.scenario, outcome)), gap_closed=closed)


def yardsticks(scenario: Scenario, limit_w: int | None = None) -> Yardsticks:
    uncontrolled = model.run(scenario, Options("uncontrolled"))
    return Yardsticks(scenario, uncontrolled, solve(scenario, limit_w))
