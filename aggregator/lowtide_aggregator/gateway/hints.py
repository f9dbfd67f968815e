"""Looks for a silent meter on the topics that are nearly its own."""

import time
from collections.abc import Callable
from difflib import SequenceMatcher

from lowtide_aggregator.control.timing import METER_S
from lowtide_aggregator.mqtt.link import Link, OnMessage
from lowtide_aggregator.site import Config, rules

_ALIKE = 0.6  # Of the characters. Two devices' ids of the same model are about 0.7 alike.
_MAX_TOPICS = 200


class TopicHints:
    """Its link is connected only while a meter is silent."""

    def __init__(
        self,
        config: Config,
        connect: Callable[[OnMessage], Link],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock = clock
        self._meters = [level for level in config.levels if level.meter and level.meter.topics]
        self._heard_s = dict.fromkeys(config.meter_topics, clock())
        self._others: dict[str, None] = {}  # In the order of arrival.
        self._judged: object = None
        self._hint = ("", "")
        self._link = connect(self._hear_other)
        self._link.set_filters(rules.near_meters(config))

    def hear(self, topic: str, retained: bool) -> None:
        """Call this for each message on the meters' own topics."""
        if not retained and topic in self._heard_s:
            self._heard_s[topic] = self._clock()

    def turn(self) -> None:
        since_s = self._clock() - METER_S
        silent = {
            ".".join(level.meter_keys): level.meter.topics
            for level in self._meters
            if level.meter and all(self._heard_s[topic] < since_s for topic in level.meter.topics)
        }
        if silent:
            self._link.start()
        else:
            self._link.stop()
            self._others.clear()
        if (facts := (silent, list(self._others))) != self._judged:
            self._judged, self._hint = facts, _hint(*facts)

    def trouble(self) -> tuple[str, str]:
        return self._hint

    def close(self) -> None:
        self._link.stop()

    def _hear_other(self, topic: str, _payload: bytes, retained: bool) -> None:
        if not retained and topic not in self._heard_s and len(self._others) < _MAX_TOPICS:
            self._others[topic[:200]] = None


def _hint(silent: dict[str, tuple[str, ...]], others: list[str]) -> tuple[str, str]:
    pairs = (
        (SequenceMatcher(None, own.lower(), other.lower()).ratio(), table, own, other)
        for table, topics in silent.items()
        for own in topics
        for other in others
    )
    likeness, table, own, other = max(pairs, default=(0, "", "", ""))
    if likeness < _ALIKE:
        return "", ""
    return (
        f"Nothing arrives on {own!r}, but messages do on {other!r}.",
        f"If those are the meter's, correct `topic` under [{table}] in site.toml, and restart.",
    )
