"""What a meter gives, before the site's grid and voltage are applied to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

PHASES = 3


class Channel(NamedTuple):
    watts: float | None = None
    amps: float | None = None  # Its sign means nothing.

    @property
    def is_known(self) -> bool:
        return self.watts is not None or self.amps is not None


@dataclass(frozen=True)
class Sample:
    """Values in the order of the meter's channels. One that is None or left out is unknown."""

    total_w: float
    phase_w: Sequence[float | None] = ()
    phase_a: Sequence[float | None] = ()
    whole_amps: bool = False  # The meter drops the fraction of each current.
    one_phase: bool = False  # The grid operator's meter has one phase, and so has the site.

    @property
    def channels(self) -> list[Channel]:
        """Up to the last one that is known."""
        channels = [Channel(*pair) for pair in zip_longest(self.phase_w, self.phase_a)]
        while channels and not channels[-1].is_known:
            channels.pop()
        return channels


def of_grid_operator(
    total_w: float,
    phase_w: Sequence[float | None],
    phase_a: Sequence[float | None],
    whole_amps: bool = False,
) -> Sample:
    """From a P1 or HAN port, which names L1 alone only if the meter has one phase."""
    sample = Sample(total_w, phase_w, phase_a, whole_amps)
    return replace(sample, one_phase=len(sample.channels) == 1)


def are_whole(phase_a: Sequence[float | None]) -> bool:
    return all(amps is None or amps.is_integer() for amps in phase_a)
