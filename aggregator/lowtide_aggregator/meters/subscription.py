"""Meters that publish to the broker."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from lowtide_aggregator.broker.filters import is_topic, overlap
from lowtide_aggregator.meters import signals
from lowtide_aggregator.meters.meter import Meter, Report, Sample
from lowtide_aggregator.settings import Table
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


def read_topics(table: Table, *suffixes: str) -> tuple[str, ...]:
    """The table's `topic` or, given suffixes, the topics below it."""
    text = table.text("topic")
    names = tuple(f"{text.rstrip('/')}/{suffix}" for suffix in suffixes) or (text,)
    if not all(map(is_topic, names)) or text != text.strip():
        raise table.error("topic", "name one meter's topic, without +, #, $ or spaces around it")
    if any(overlap(name, reserved) for name in names for reserved in RESERVED):
        raise table.error("topic", "lowtide uses that topic itself: give the meter another")
    return names


@dataclass(frozen=True)
class Subscription:
    topics: tuple[str, ...]
    new_decoder: Callable[[], Decoder]

    def open(self, report: Report) -> Meter:
        return _Subscriber(self.topics, self.new_decoder(), report)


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


class _Subscriber:
    def __init__(self, topics: tuple[str, ...], decode: Decoder, report: Report) -> None:
        self._topics = topics
        self._decode = decode
        self._report = report
        self._stopped = False

    def start(self) -> None:
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        # The broker replays a retained message at each reconnect, however long the meter is dead.
        if retained or self._stopped or topic not in self._topics:
            return
        try:
            sample = self._decode(topic, payload, monotonic())
        except ValueError as error:
            self._report.failure(f"{topic}: {error}")
        else:
            if sample:
                self._report.sample(sample)
