"""Meters that publish to the broker."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import ClassVar, Self

from pydantic import model_validator

from lowtide_aggregator.meters import signals
from lowtide_aggregator.meters.meter import Meter, MeterSettings, Report
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.mqtt.filters import is_topic, overlap
from lowtide_aggregator.settings import Text, Wrong
from lowtide_common import topics

FRESH_S = 10
RESERVED = (
    topics.CALL,
    topics.GRANTS + "#",
    topics.UP + "#",
    topics.DOWN + "#",
    signals.REGULATION,
    signals.LIMIT,
)

# Takes the topic, the payload and the time. None: the message completes no sample.
Decoder = Callable[[str, bytes, float], Sample | None]


class Subscription(MeterSettings):
    suffixes: ClassVar[tuple[str, ...]] = ()  # With these, the meter uses topics below `topic`.
    tls_gap: ClassVar[str] = ""  # Why the device may need a broker without TLS.

    topic: Text

    @property
    def topics(self) -> tuple[str, ...]:
        return tuple(f"{self.topic.rstrip('/')}/{each}" for each in self.suffixes) or (self.topic,)

    @abstractmethod
    def decoder(self) -> Decoder: ...

    def _open(self, report: Report) -> Meter:
        return _Subscriber(self.topics, self.decoder(), report)

    @model_validator(mode="after")
    def _check_topics(self) -> Self:
        if not all(map(is_topic, self.topics)) or self.topic != self.topic.strip():
            raise Wrong("topic", cure="name one meter's topic, without +, #, $ or spaces around it")
        if any(overlap(name, reserved) for name in self.topics for reserved in RESERVED):
            raise Wrong("topic", cure="lowtide uses that topic itself: give the meter another")
        return self


class Parts:
    """The latest values of a meter that spreads one sample over several messages."""

    def __init__(self) -> None:
        self._values: dict[str, tuple[float, float]] = {}

    def keep(self, name: str, value: float, now_s: float) -> None:
        self._values[name] = (value, now_s)

    def clear(self) -> None:
        self._values.clear()

    def since(self, oldest_s: float) -> dict[str, float]:
        return {name: value for name, (value, at_s) in self._values.items() if at_s >= oldest_s}


@dataclass
class _Subscriber:
    topics: tuple[str, ...]
    decode: Decoder
    report: Report
    stopped: bool = False

    def start(self) -> None:
        self.stopped = False

    def stop(self) -> None:
        self.stopped = True

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        # The broker replays a retained message at each reconnect, however long the meter is dead.
        if retained or self.stopped or topic not in self.topics:
            return
        try:
            sample = self.decode(topic, payload, monotonic())
        except ValueError as error:
            self.report.failure(f"{topic}: {error}")
        else:
            if sample:
                self.report.sample(sample)
