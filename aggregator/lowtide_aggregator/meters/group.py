"""All of a site's meters as one: its own, and those of its circuits."""

from collections.abc import Callable, Mapping

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters.meter import Meter, MeterSettings


class Group:
    """`settings` are by circuit, with the site's own under "". No two share a topic."""

    def __init__(
        self,
        settings: Mapping[str, MeterSettings],
        deliver: Callable[[Reading], object],
        complain: Callable[[str, str], object],
        volts: float,
        grid: Grid,
    ) -> None:
        def opened(circuit: str, each: MeterSettings) -> Meter:
            return each.open(deliver, lambda cause: complain(cause, circuit), volts, grid, circuit)

        self._meters = {circuit: opened(circuit, each) for circuit, each in settings.items()}
        self._by_topic = {
            topic: self._meters[circuit]
            for circuit, each in settings.items()
            for topic in each.topics
        }
        self.topics = tuple(self._by_topic)

    def start(self) -> None:
        for meter in self._meters.values():
            meter.start()

    def stop(self) -> None:
        for meter in self._meters.values():
            meter.stop()

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if meter := self._by_topic.get(topic):
            meter.on_message(topic, payload, retained)
