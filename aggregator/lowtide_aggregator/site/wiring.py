"""Whether a charger's enrolment has a place in the site: on a circuit, and on its grid."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from lowtide_aggregator.control.ratings import Charger, Grid
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import grids
from lowtide_aggregator.site.circuits import NONE
from lowtide_aggregator.site.config import Config


def check_circuit(where: Path, config: Config, name: str, circuit: str) -> None:
    if circuit and circuit not in config.circuit:
        close = difflib.get_close_matches(circuit, config.circuit, 1)
        raise InputError(
            f"{where}: board {name} is on circuit {circuit[:40]!r}, which has no table there: "
            + (f"did you mean {close[0]}? Otherwise " if close else "")
            + f"add the table, or {_choose(name)}, or {NONE}"
        )
    # A metered site may choose to have no limit, and `check` warns of that.
    is_limited = config.meter or config.limit.is_set
    if not is_limited and not any(config.circuit[each].is_set for each in config.chain(circuit)):
        raise InputError(
            f"{where} [limit]: kw is missing, and board {name} is on no circuit with a limit: "
            f"give the chargers' budget in kW, or {_choose(name)}"
        )


def check_phases(where: Path, grid: Grid, name: str, phases: Sequence[int]) -> None:
    if cure := grids.misfit(grid, phases):
        listed = ",".join(map(str, phases))
        raise InputError(
            f'{where} [site]: grid is "{grid}", and board {name} has phases {listed}: {cure}'
        )


def is_for_grid(charger: Charger, grid: Grid) -> bool:
    return charger.neutral == grids.has_neutral(grid) and not grids.misfit(grid, charger.phases)


def _choose(name: str) -> str:
    return f"give its circuit with --circuit or `lowtide boards SITE circuit {name} CIRCUIT`"
