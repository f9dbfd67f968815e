"""Each phase's current, from what a meter gives and the kind of grid. Doubt counts high."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.meters.sample import PHASES, Channel, Sample

_HIGHEST_VOLTS = 1.1  # Times the nominal voltage.
# A current is taken to be at least this much real, after the few amps that may be wholly reactive.
_LEAST_POWER_FACTOR, _IDLE_A = 0.7, 3


@dataclass(frozen=True)
class Mounting:
    """Where a meter sits. `phases` are those that run there, in the order of its channels."""

    volts: float
    grid: Grid = "three-phase"
    phases: Sequence[int] = ()  # Empty for all that the grid has.

    def currents(self, sample: Sample) -> tuple[float, float, float] | None:
        """Import is positive. None if any phase is unknown, so that only the total counts."""
        lines, channels = self.lines(sample), sample.channels
        if self.unknown(sample):
            return None
        if self._has_one_current(sample):
            watts, amps = channels[0] if channels else Channel()
            channel = Channel(sample.total_w if watts is None else watts, amps)
            found = [self._signed_a(channel, sample.whole_amps, by_line=False)] * len(lines)
        else:
            found = self._channel_currents(sample)
        by_phase = dict(zip(self._order(lines), found, strict=False))
        return by_phase.get(1, 0.0), by_phase.get(2, 0.0), by_phase.get(3, 0.0)

    def unknown(self, sample: Sample) -> list[int]:
        """The phases whose current the sample neither gives nor implies."""
        if self._has_one_current(sample):
            return []
        lines = self.lines(sample)
        missing = [n for n, each in zip(lines, _padded(sample), strict=False) if not each.is_known]
        return [] if self._is_three_wire(sample) and len(missing) == 1 else sorted(missing)

    def lines(self, sample: Sample) -> Sequence[int]:
        """The phases that run through the meter."""
        fewest = 2 if self.grid == "no-neutral" else 1
        if len(self.phases) >= fewest:
            return self.phases
        if self.grid == "split-phase":
            return (1, 2)
        return range(1, 1 + (fewest if sample.one_phase else PHASES))

    @staticmethod
    def _order(lines: Sequence[int]) -> list[int]:
        """A channel that should be idle still counts, on a phase that is left over."""
        return list(dict.fromkeys((*lines, 1, 2, 3)))

    def _has_one_current(self, sample: Sample) -> bool:
        """With two wires, what one carries, the other carries back."""
        wires = len(self.lines(sample)) + (self.grid != "no-neutral")
        return wires == 2 and len(sample.channels) <= 1

    def _is_three_wire(self, sample: Sample) -> bool:
        return self.grid == "no-neutral" and len(self.lines(sample)) == PHASES

    def _channel_currents(self, sample: Sample) -> list[float]:
        by_line, total_a = self.grid == "no-neutral", sample.total_w / self.volts
        channels = _padded(sample)
        amps = [self._signed_a(each, sample.whole_amps, by_line) for each in channels]
        for n, channel in enumerate(channels):
            if channel.watts is None and amps[n] and _exports(n, amps, total_a, sample, by_line):
                amps[n] = -amps[n]
        if self._is_three_wire(sample) and amps.count(0) == 1:
            amps[amps.index(0)] = _unmeasured_line_a(total_a, amps)
        return amps

    def _signed_a(self, channel: Channel, whole_amps: bool, by_line: bool) -> float:
        watts, amps = channel
        if watts is None:
            # With no power to give the direction, import is the one that protects the fuse.
            return abs(amps or 0.0)
        derived_a = watts / self.volts
        if by_line and watts > 0:
            # A load between two lines shows half of its power on each, and all of its current.
            derived_a = 2 * derived_a if amps is None else min(2 * derived_a, abs(amps) + 1)
        if amps is None:
            return derived_a
        # Reactive current is no room: with little real export behind it, it counts as import.
        exported_a = max(-derived_a, 0) * (2 if by_line else 1) / _LEAST_POWER_FACTOR
        signed_a = max(-abs(amps), abs(amps) - 2 * exported_a)
        return max(signed_a, derived_a) if whole_amps else signed_a


def _padded(sample: Sample) -> list[Channel]:
    return [*sample.channels, *[Channel()] * PHASES][:PHASES]


def _exports(n: int, amps: Sequence[float], total_a: float, sample: Sample, by_line: bool) -> bool:
    """Whether the site exports, and its total fits channel `n` exporting but not importing."""
    others = [abs(each) + sample.whole_amps for m, each in enumerate(amps) if m != n]
    most_a = _HIGHEST_VOLTS * sum(others)
    least_a = _LEAST_POWER_FACTOR * max(abs(amps[n]) - _IDLE_A, 0)
    if by_line:
        # A line carries its current at the star point's voltage, or shares it with an unknown one.
        least_a /= 2
        most_a /= math.sqrt(3) if all(amps) else 1
    # Importing, it leaves a total above least_a - most_a. Exporting, one below the opposite.
    return total_a < -abs(least_a - most_a)


def _unmeasured_line_a(total_a: float, amps: Sequence[float]) -> float:
    """Many three-wire meters measure two lines, and give nothing or 0 for the third.

    Every load's current runs in two lines, so the third has what the total leaves over. It cannot
    carry more than the other two together.
    """
    return max(0.0, min(2 * total_a - sum(amps), sum(map(abs, amps))))
