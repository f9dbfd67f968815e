"""Any meter that publishes a bare number, or JSON with all its values in one message."""

from dataclasses import dataclass

from lowtide_aggregator.meters.meter import PHASES, Sample, Source
from lowtide_aggregator.meters.subscription import Subscription, read_topics
from lowtide_aggregator.meters.values import bare_number, load_json, number_at
from lowtide_aggregator.settings import Table

WATTS_PER_UNIT = {"W": 1, "kW": 1000}


@dataclass(frozen=True)
class Layout:
    path: str | None
    watts_per_unit: int
    phase_power_paths: list[str]
    phase_current_paths: list[str]

    def decode(self, topic: str, payload: bytes, now_s: float) -> Sample:
        if not self.path and not self.phase_power_paths:
            return Sample(bare_number(payload) * self.watts_per_unit)
        document = load_json(payload)
        phase_w = [self._watts(document, path) for path in self.phase_power_paths]
        phase_a = [number_at(document, path) for path in self.phase_current_paths]
        total_w = self._watts(document, self.path) if self.path else sum(phase_w)
        return Sample(total_w, phase_w, phase_a)

    def _watts(self, document: object, path: str) -> float:
        return number_at(document, path) * self.watts_per_unit


def configure(table: Table) -> Source:
    topics = read_topics(table)
    path = table.text("path", None)
    watts_per_unit = WATTS_PER_UNIT[table.choice("unit", list(WATTS_PER_UNIT), "W")]
    powers = _read_paths(table, "phase_power_paths")
    currents = _read_paths(table, "phase_current_paths")
    if currents and not (path or powers):
        raise table.error("path", "currents alone are not enough: say where the power is")
    if currents and powers and len(currents) != len(powers):
        raise table.error("phase_current_paths", "give as many paths as phase_power_paths has")
    layout = Layout(path, watts_per_unit, powers, currents)
    return Subscription(topics, lambda: layout.decode)


def _read_paths(table: Table, key: str) -> list[str]:
    paths = table.raw(key)
    if paths is None:
        return []
    if (
        isinstance(paths, list)
        and all(isinstance(path, str) and path for path in paths)
        and 1 <= len(set(paths)) == len(paths) <= PHASES
    ):
        return paths
    raise table.error(key, 'give a different path for each phase, as in ["l1", "l2", "l3"]')
