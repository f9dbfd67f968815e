"""A feeder in OpenDSS, solved slot by slot with homes and cars spread over its spot loads."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.errors import InputError, LowtideError


@dataclass(frozen=True)
class Flow:
    """One value for each slot."""

    lowest_pu: Floats  # Across any load's terminals, as a share of its rated voltage.
    loading: Floats  # Of the transformer at the head of the feeder, as a share of its kVA.
    losses_kw: Floats


@dataclass(frozen=True)
class _Spot:
    name: str
    kw: float
    rated_v: float
    ends: list[tuple[int, int]]  # The pairs of nodes that it lies between. Node 0 is ground.


def find_script(folder: Path, name: str) -> Path:
    """The file of that name, in any letter case, in the folder or one level below it."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder: give --feeders the folder with {name}")
    for path in (*sorted(folder.glob("*")), *sorted(folder.glob("*/*"))):
        if path.name.lower() == name.lower():
            return path.resolve()
    raise InputError(
        f"{folder} has no {name}: give --feeders the IEEETestCases folder of OpenDSS, "
        "which holds 37Bus and 123Bus"
    )


class Network:
    """Reads the script at once, so that a bad one is refused before a long study."""

    def __init__(self, script: Path) -> None:
        try:
            import opendssdirect
        except ImportError:
            raise InputError(
                "--feeders needs OpenDSS: install lowtide's `grid` extra, or run "
                "`pip install opendssdirect.py`"
            ) from None
        if '"' in str(script):
            raise InputError(f'OpenDSS cannot open {script}: move it to a path without a " in it')
        self._script = script
        self._refusal = opendssdirect.DSSException
        self._dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        with self._circuit(InputError):
            if not dss.Loads.Count() or not dss.Transformers.Count():
                raise InputError(f"{script} has no loads or no transformer: give the IEEE's file")

    def solve(self, base_kw: Floats, ev_kw: Floats) -> Flow:
        """Each spot load takes its share of both. Regulators keep their taps between slots.

        Homes keep the spot load's model and power factor. Cars draw constant, real power.
        """
        with self._circuit(LowtideError) as dss:
            spots = self._add_cars()
            spot_kw = sum(spot.kw for spot in spots)
            dss("Set MaxIterations=100 MaxControlIter=100")
            dss.Solution.Solve()
            head = self._head()
            rows = []
            for homes_kw, cars_kw in zip(base_kw, ev_kw, strict=True):
                dss.Solution.LoadMult(homes_kw / spot_kw)
                # Unlike Loads.kW(), Edit renews the admittances. With stale ones, the iteration
                # diverges on a feeder with no ground.
                for spot in spots:
                    dss(f"Edit Load.cars_{spot.name} kW={cars_kw * spot.kw / spot_kw:.6f}")
                dss.Solution.Solve()
                if not dss.Solution.Converged():
                    raise LowtideError(
                        f"{self._script}: OpenDSS finds no solution at "
                        f"{homes_kw + cars_kw:,.0f} kW: give a household curve with a lower peak"
                    )
                dss.Transformers.Name(head)
                loading = self._through_kva() / dss.Transformers.kVA()
                rows.append((self._lowest_pu(spots), loading, dss.Circuit.Losses()[0] / 1000))
        return Flow(*np.array(rows).T)

    @contextmanager
    def _circuit(self, failure: type[LowtideError]) -> Iterator[Any]:
        # A script's Show and Export lines write to the data path. Compile would point that at the
        # script's own folder; Redirect leaves it alone.
        with tempfile.TemporaryDirectory() as scratch:
            try:
                self._dss("Clear")
                self._dss.Basic.DataPath(scratch)
                self._dss(f'Redirect "{self._script}"')
                yield self._dss
            except self._refusal as error:
                reason = " ".join(str(error).split())
                raise failure(f"OpenDSS cannot run {self._script}: {reason}") from None

    def _add_cars(self) -> list[_Spot]:
        dss = self._dss
        found = [
            (load.Name(), load.kW(), load.kV(), load.Phases(), load.IsDelta()) for load in dss.Loads
        ]
        for name, _, kv, phases, delta in found:
            dss.Loads.Name(name)
            dss(
                f"New Load.cars_{name} bus1={dss.CktElement.BusNames()[0]} phases={phases} "
                f"conn={'delta' if delta else 'wye'} kV={kv} kW=0 pf=1 model=1 status=fixed "
                "vminpu=0.7 vmaxpu=1.2"
            )
        dss.Solution.Solve()  # Numbers the nodes.
        spots = []
        for name, kw, kv, phases, delta in found:
            dss.Loads.Name(name)
            nodes = dss.CktElement.NodeRef()
            others = np.roll(nodes, -1) if delta else [nodes[-1]] * phases
            rated_v = 1000 * kv / (np.sqrt(3) if phases > 1 and not delta else 1)
            spots.append(_Spot(name, kw, rated_v, list(zip(nodes[:phases], others, strict=False))))
        return spots

    def _head(self) -> str:
        """The transformer that carries the most."""
        carried = {each.Name(): self._through_kva() for each in self._dss.Transformers}
        return str(max(carried, key=carried.__getitem__))

    def _through_kva(self) -> float:
        return float(np.hypot(*self._dss.CktElement.TotalPowers()[:2]))

    def _lowest_pu(self, spots: list[_Spot]) -> float:
        volts = [0, *np.array(self._dss.Circuit.YNodeVArray()).view(complex).tolist()]
        return float(
            min(abs(volts[a] - volts[b]) / spot.rated_v for spot in spots for a, b in spot.ends)
        )
