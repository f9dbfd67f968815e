"""Study charging policies from Python. These names are the public API: see docs/simulate.md."""

from lowtide_hil.study.comparison import bill_yardsticks, yardsticks
from lowtide_hil.study.inputs import read_scenario
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.policies import simulate
from lowtide_hil.study.scenario import Scenario, Session

__all__ = [
    "Options",
    "Outcome",
    "Scenario",
    "Session",
    "bill_yardsticks",
    "read_scenario",
    "simulate",
    "yardsticks",
]
