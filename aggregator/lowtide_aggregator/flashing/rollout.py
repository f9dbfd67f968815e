"""An update of many boards: one first, and the rest once that one has kept it."""

from collections.abc import Iterable

from lowtide_aggregator.flashing.transfer import Transfer
from lowtide_common import topics

AT_ONCE = 20


class Rollout:
    """After a failure no further board is begun, and those under way are seen to their end."""

    def __init__(self, transfers: Iterable[Transfer]) -> None:
        self.transfers = list(transfers)
        self._waiting = self.transfers[::-1]
        self._running: dict[str, Transfer] = {}
        self._is_proven = self._is_halted = False

    @property
    def is_over(self) -> bool:
        return not self._running and (self._is_halted or not self._waiting)

    def receive(self, topic: str, payload: bytes, now_s: float) -> None:
        if transfer := self._running.get(topic.removeprefix(topics.UP)):
            transfer.receive(payload, now_s)

    def tick(self, now_s: float) -> list[tuple[str, bytes]]:
        """The messages to publish."""
        for transfer in [each for each in self._running.values() if each.outcome]:
            del self._running[transfer.name]
            self._is_proven |= transfer.outcome == "updated"
            self._is_halted |= transfer.outcome in ("failed", "unknown")
        most = 0 if self._is_halted else AT_ONCE if self._is_proven else 1
        while self._waiting and len(self._running) < most:
            transfer = self._waiting.pop()
            self._running[transfer.name] = transfer
        due = ((name, transfer.tick(now_s)) for name, transfer in self._running.items())
        return [(topics.DOWN + name, message) for name, message in due if message]
