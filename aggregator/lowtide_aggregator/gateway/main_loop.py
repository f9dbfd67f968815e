"""Runs an aggregator on the wall clock: messages and readings in, its outbox out."""

import queue
import time
from collections.abc import Callable

from lowtide_aggregator.control.coordinator import Aggregator
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.gateway import signals
from lowtide_aggregator.mqtt.access import RateLimit
from lowtide_common import topics
from lowtide_common.messages import EPOCH_UNIX_S

_TICK_S = 0.1
_MAX_BACKLOG = 100_000


class MainLoop:
    """`on_message` and `on_reading` may be called from any thread."""

    def __init__(self, aggregator: Aggregator) -> None:
        self._aggregator = aggregator
        self._inbox: queue.SimpleQueue[tuple[str, bytes, bool] | tuple[Reading, float]]
        self._inbox = queue.SimpleQueue()
        self._rate = RateLimit()
        self._started_s = time.monotonic()
        self._due_s = 0.0

    def now_s(self) -> float:
        return time.monotonic() - self._started_s

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        # The broker lets only enrolled boards write here, so the topics are as few as they are.
        is_limited = topic.startswith(topics.UP) or topic in signals.TOPICS
        if is_limited and not self._rate.allows(topic, time.monotonic()):
            return
        if self._inbox.qsize() < _MAX_BACKLOG:
            self._inbox.put((topic, payload, retained))

    def on_reading(self, reading: Reading) -> None:
        self._inbox.put((reading, self.now_s()))

    def turn(self, publish: Callable[[str, bytes], object]) -> None:
        """Take what arrives until the next tick is due or wanted, then tick and publish."""
        aggregator = self._aggregator
        while (wait_s := self._due_s - self.now_s()) > 0:
            try:
                item = self._inbox.get(timeout=wait_s)
            except queue.Empty:
                break
            now_s = self.now_s()
            if len(item) == 2:
                aggregator.read(*item)
                break
            aggregator.receive(*item, now_s)
            self._flush(publish)
            if aggregator.pressing(now_s):
                break
        aggregator.tick(self.now_s(), time.time() - EPOCH_UNIX_S)
        self._flush(publish)
        self._due_s = self.now_s() + _TICK_S

    def _flush(self, publish: Callable[[str, bytes], object]) -> None:
        for topic, payload in self._aggregator.outbox:
            publish(topic, payload)
        self._aggregator.outbox.clear()
