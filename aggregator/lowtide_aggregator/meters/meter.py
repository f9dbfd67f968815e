"""What every kind of meter shares: its interface, and the step from its values to a reading."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from pydantic import Field

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import currents
from lowtide_aggregator.settings import Section

PHASES = currents.PHASES

News = TypeVar("News")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """Values as the meter gave them. Phases run from L1; those left out carry nothing."""

    total_w: float
    phase_w: Sequence[float] = ()
    phase_a: Sequence[float | None] = ()
    whole_amps: bool = False  # The meter drops the fraction of each current.


class Meter(Protocol):
    def start(self) -> None: ...

    def stop(self) -> None: ...

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None: ...


class MeterSettings(Section):
    """Each kind adds its own keys."""

    kind: str
    includes_chargers: bool = Field(
        description="give true if the chargers' power passes through this meter, or else false"
    )
    reversed: bool = False

    @property
    def topics(self) -> tuple[str, ...]:
        """The MQTT topics whose messages belong in `Meter.on_message`."""
        return ()

    def open(
        self,
        deliver: Callable[[Reading], object],
        complain: Callable[[str], object],
        volts: float,
        grid: Grid = "three-phase",
        circuit: str = "",
    ) -> Meter:
        """A meter that is not yet started. Both callbacks may run on any thread."""
        sign = -1 if self.reversed else 1
        return self._open(Report(deliver, complain, volts, sign, grid, circuit))

    @abstractmethod
    def _open(self, report: "Report") -> Meter: ...


@dataclass(frozen=True)
class Report:
    """Hands a meter's samples and failures to the gateway."""

    deliver: Callable[[Reading], object]
    complain: Callable[[str], object]
    volts: float
    sign: int  # -1 for a meter that is reversed.
    grid: Grid
    circuit: str

    def sample(self, sample: Sample) -> None:
        total_w, phase_w = self.sign * sample.total_w, [self.sign * w for w in sample.phase_w]
        amps = currents.phase_currents(
            total_w, phase_w, sample.phase_a, sample.whole_amps, self.volts, self.grid
        )
        if not all(map(math.isfinite, [total_w, *amps])):
            self.failure("the meter's values are too large to be added up")
            return
        phase_a = (amps[0], amps[1], amps[2]) if amps else None
        _call(self.deliver, Reading(total_w, phase_a, self.circuit))

    def failure(self, cause: str) -> None:
        _call(self.complain, cause)


def _call(callback: Callable[[News], object], news: News) -> None:
    try:
        callback(news)
    except Exception:
        # An exception would end the meter's thread, and with it every later reading.
        log.exception("the meter's news could not be handled")
