"""The same run with and without a SoC, since few real boards can read one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowtide_hil.study import model
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario


def boards_without_soc(scenario: Scenario, options: Options) -> int:
    names = scenario.seats.keys()
    return len(names & scenario.without_soc if options.soc_known else names)


def counterparts(
    scenario: Scenario, options: Options, earlier_base_w: Sequence[int] = ()
) -> dict[bool, Outcome]:
    """The model's outcomes for the cases that the run is not, by whether every board has a SoC.

    `earlier_base_w` is what the run's gateway had read before, so the model's reads it too.
    """
    if options.policy != "auto":
        return {}
    lacking, earlier = boards_without_soc(scenario, options), len(earlier_base_w)
    longer = replace(
        scenario,
        start=scenario.time(-earlier),
        base_w=np.append(np.array(earlier_base_w, np.int64), scenario.base_w),
        without_soc=frozenset(),
    )
    found = {}
    for soc_known, differs in ((True, lacking > 0), (False, lacking < len(scenario.seats))):
        if differs:
            whole = model.run(longer, replace(options, soc_known=soc_known))
            found[soc_known] = Outcome(whole.ev_w[earlier:], whole.delivered_wh, whole.starts)
    return found
