"""What every kind of meter shares: its interface, and the step from its values to a reading."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Protocol, TypeVar

from pydantic import Field

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.settings import Section

PHASES = 3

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
        self, deliver: Callable[[Reading], object], complain: Callable[[str], object], volts: float
    ) -> Meter:
        """A meter that is not yet started. Both callbacks may run on any thread."""
        return self._open(Report(deliver, complain, volts, -1 if self.reversed else 1))

    @abstractmethod
    def _open(self, report: "Report") -> Meter: ...


@dataclass(frozen=True)
class Report:
    """Hands a meter's samples and failures to the gateway."""

    deliver: Callable[[Reading], object]
    complain: Callable[[str], object]
    volts: float
    sign: int  # -1 for a meter that is reversed.

    def sample(self, sample: Sample) -> None:
        amps = [
            self._signed_amps(watts, amps, sample.whole_amps)
            for watts, amps in zip_longest(sample.phase_w, sample.phase_a)
        ]
        if not all(map(math.isfinite, [sample.total_w, *amps])):
            self.failure("the meter's values are too large to be added up")
            return
        first, second, third = amps + [0.0] * (PHASES - len(amps))
        phase_a = (first, second, third) if amps else None
        _call(self.deliver, Reading(self.sign * sample.total_w, phase_a))

    def failure(self, cause: str) -> None:
        _call(self.complain, cause)

    def _signed_amps(self, watts: float | None, amps: float | None, whole_amps: bool) -> float:
        if watts is None:
            # With no power to give the direction, import is the one that protects the fuse.
            return abs(amps or 0.0)
        derived_a = self.sign * watts / self.volts
        if amps is None:
            return derived_a
        signed_a = -abs(amps) if derived_a < 0 else abs(amps)
        return max(signed_a, derived_a) if whole_amps else signed_a


def _call(callback: Callable[[News], object], news: News) -> None:
    try:
        callback(news)
    except Exception:
        # An exception would end the meter's thread, and with it every later reading.
        log.exception("the meter's news could not be handled")
