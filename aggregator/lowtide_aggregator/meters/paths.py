"""Where the values are in a message that is a bare number, or JSON with all of them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lowtide_aggregator.meters.meter import MeterSettings
from lowtide_aggregator.meters.sample import PHASES, Sample
from lowtide_aggregator.meters.values import bare_number, load_json, number_at
from lowtide_aggregator.settings import Text, Wrong, must

WATTS_PER_UNIT = {"W": 1, "kW": 1000}
_EACH_PHASE = 'give a different path for each phase, as in ["l1", "l2", "l3"]'
_Paths = Annotated[
    list[str],
    must(lambda paths: all(paths) and 1 <= len(set(paths)) == len(paths) <= PHASES, _EACH_PHASE),
    Field(description=_EACH_PHASE),
]


class Paths(MeterSettings):
    path: Text | None = None
    unit: Literal["W", "kW"] = "W"
    phase_power_paths: _Paths = []
    phase_current_paths: _Paths = []

    def decode(self, payload: bytes) -> Sample:
        if not self.path and not self.phase_power_paths:
            return Sample(bare_number(payload) * WATTS_PER_UNIT[self.unit])
        document = load_json(payload)
        phase_w = [self._watts(document, path) for path in self.phase_power_paths]
        phase_a = [number_at(document, path) for path in self.phase_current_paths]
        total_w = self._watts(document, self.path) if self.path else sum(phase_w)
        return Sample(total_w, phase_w, phase_a)

    def _watts(self, document: object, path: str) -> float:
        return number_at(document, path) * WATTS_PER_UNIT[self.unit]

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        powers, currents = self.phase_power_paths, self.phase_current_paths
        if currents and not (self.path or powers):
            raise Wrong("path", cure="currents alone are not enough: say where the power is")
        if currents and powers and len(currents) != len(powers):
            raise Wrong("phase_current_paths", cure="give as many paths as phase_power_paths has")
        return self
