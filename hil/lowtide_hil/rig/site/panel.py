"""A fuse with its own base load and its meter: the site's main one, or a circuit's."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from lowtide_aggregator.control.reading import Reading
from lowtide_hil.rig.site.meter import Meter

# What the gateway gets for each true reading. None is a reading that is lost.
MeterFunction: TypeAlias = Callable[[Reading], Reading | None]


class Panel:
    """Its base load is what hangs on it directly. That of the circuits below comes on top."""

    def __init__(self, clock: Callable[[], int]) -> None:
        self.base_w = 0.0  # Spread evenly over the lines.
        self.base_a: Sequence[float] = (0, 0, 0)  # More, on each line.
        self._meter_clock = clock
        self._meter: MeterFunction = lambda reading: reading

    @property
    def meter(self) -> MeterFunction:
        return self._meter

    @meter.setter
    def meter(self, meter: MeterFunction) -> None:
        if isinstance(meter, Meter):
            meter.mount(self._meter_clock)
        self._meter = meter
