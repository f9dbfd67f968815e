"""What every kind of meter shares: its interface, and the step from its values to a reading."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Protocol, TypeVar

from pydantic import Field

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters.currents import Mounting
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.settings import Section, must

_PHASES = "list the phases at this meter in the order of its channels, as in [1] or [2, 3, 1]"

News = TypeVar("News")
log = logging.getLogger(__name__)


class Meter(Protocol):
    def start(self) -> None: ...

    def stop(self) -> None: ...

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None: ...


class MeterSettings(Section):
    """Each kind adds its own keys."""

    has_one_reader: ClassVar[bool] = False  # A second one would take the meter from the first.

    kind: str
    includes_chargers: bool = Field(
        description="give true if the chargers' power passes through this meter, or else false"
    )
    reversed: bool = False
    phases: Annotated[
        list[int], must(lambda each: 0 < len({1, 2, 3} & {*each}) == len(each), _PHASES)
    ] = Field(default=[], description=_PHASES)

    @property
    def topics(self) -> tuple[str, ...]:
        """The MQTT topics whose messages belong in `Meter.on_message`."""
        return ()

    def mounting(self, volts: float, grid: Grid) -> Mounting:
        return Mounting(volts, grid, self.phases)

    def open(
        self,
        deliver: Callable[[Reading], object],
        complain: Callable[[str], object],
        volts: float,
        grid: Grid = "three-phase",
        circuit: str = "",
        observe: Callable[[Sample], object] | None = None,
    ) -> Meter:
        """A meter that is not yet started. The callbacks may run on any thread.

        `observe` gets the values behind each reading.
        """
        mounting, sign = self.mounting(volts, grid), -1 if self.reversed else 1
        return self._open(Report(deliver, complain, observe, mounting, sign, circuit))

    @abstractmethod
    def _open(self, report: "Report") -> Meter: ...


@dataclass(frozen=True)
class Report:
    """Hands a meter's samples and failures to the gateway."""

    deliver: Callable[[Reading], object]
    complain: Callable[[str], object]
    observe: Callable[[Sample], object] | None
    mounting: Mounting
    sign: int  # -1 for a meter that is reversed.
    circuit: str

    def sample(self, sample: Sample) -> None:
        phase_w = [None if watts is None else self.sign * watts for watts in sample.phase_w]
        sample = replace(sample, total_w=self.sign * sample.total_w, phase_w=phase_w)
        phase_a = self.mounting.currents(sample)
        if not all(map(math.isfinite, [sample.total_w, *(phase_a or ())])):
            self.failure("the meter's values are too large to be added up")
            return
        if self.observe:
            _call(self.observe, sample)
        _call(self.deliver, Reading(sample.total_w, phase_a, self.circuit))

    def failure(self, cause: str) -> None:
        _call(self.complain, cause)


def _call(callback: Callable[[News], object], news: News) -> None:
    try:
        callback(news)
    except Exception:
        # An exception would end the meter's thread, and with it every later reading.
        log.exception("the meter's news could not be handled")
