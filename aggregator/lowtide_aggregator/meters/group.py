"""All of a site's meters as one: its own, and those of its circuits."""

import logging
from collections.abc import Callable, Mapping

from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.meters import diagnosis
from lowtide_aggregator.meters.meter import Meter, MeterSettings
from lowtide_aggregator.meters.sample import Sample

log = logging.getLogger("lowtide")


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
            def observe(sample: Sample) -> None:
                text = diagnosis.about_missing(each.mounting(volts, grid), sample)
                if text and sample.channels and circuit not in told:
                    told.add(circuit)
                    log.warning("the meter of %s: %s", circuit or "the site", text)

            def on_failure(cause: str) -> None:
                complain(cause, circuit)

            return each.open(deliver, on_failure, volts, grid, circuit, observe)

        told: set[str] = set()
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
