"""Adds up what flows through one fuse."""

from lowtide_aggregator.control.reading import Reading
from lowtide_hil.rig.site.mains import Mains, PerLine
from lowtide_hil.rig.site.panel import Panel


class Load:
    def __init__(self, mains: Mains) -> None:
        self.total_w = 0.0
        self._mains = mains
        self._volt_amps: list[complex] = [0.0, 0.0, 0.0]

    def add(self, watts: float, per_watt: PerLine) -> None:
        self.total_w += watts
        for line, part in enumerate(per_watt):
            self._volt_amps[line] += watts * part

    def add_base(self, panel: Panel) -> None:
        mains = self._mains
        self.add(panel.base_w, mains.even)
        for line, amps in enumerate(panel.base_a):
            if amps:
                self.total_w += amps * mains.star_volts
                self._volt_amps[line] += amps * mains.volts

    def reading(self, circuit: str) -> Reading:
        first, second, third = map(self._mains.amps, self._volt_amps)
        return Reading(float(self.total_w), (first, second, third), circuit)
