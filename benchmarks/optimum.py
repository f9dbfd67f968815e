"""Time the optimum for a day of 2,416 cars against Clarabel, a general QP solver.

Run it from the project's root: python -m benchmarks.optimum
"""

import sys
import timeit
from dataclasses import replace

import numpy as np

from lowtide_hil.study.measures import total_kw
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.optimum import solve
from lowtide_hil.study.scenario import Scenario
from tests.support.qp import general_total_kw

MIN_SPEEDUP = 20
MAX_GAP = 1e-4


def mixed(scenario: Scenario) -> Scenario:
    """No two cars alike, so that our solver can merge none of them."""
    random = np.random.default_rng(0)
    sessions = tuple(
        replace(each, kwh=random.uniform(2, 18), max_kw=random.choice([1.92, 3.7, 7.2, 11]))
        for each in scenario.sessions
    )
    return replace(scenario, sessions=sessions)


def compare(name: str, scenario: Scenario) -> bool:
    general_kw, general_s = general_total_kw(scenario)
    ours = solve(scenario)
    ours_s = min(timeit.repeat(lambda: solve(scenario), number=1, repeat=3))
    difference = total_kw(scenario, ours).var() / general_kw.var() - 1
    print(
        f"{name}: {ours_s:.3f} s against Clarabel's {general_s:.2f} s, "
        f"{general_s / ours_s:.0f} times faster; duality gap {ours.duality_gap:.0e}; "
        f"the variances differ by {abs(difference):.0e}"
    )
    return general_s >= MIN_SPEEDUP * ours_s and max(ours.duality_gap, abs(difference)) <= MAX_GAP


if __name__ == "__main__":
    day = neighbourhood(homes=2684, cars=2416, days=1)
    passed = [compare("The paper's cars", day), compare("Mixed cars", mixed(day))]
    sys.exit(not all(passed))
