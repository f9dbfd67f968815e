"""A place on a board's link where a test can drop, delay and repeat messages."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

# Given a topic and a payload, the delay in seconds of each copy to deliver. None of them drops it.
Meddler: TypeAlias = Callable[[str, bytes], Sequence[int]]


class Tap:
    def __init__(self) -> None:
        self.meddler: Meddler | None = None
        self._delayed: list[tuple[int, Callable[[], object]]] = []  # With the seconds still to go.

    def carry(self, topic: str, payload: bytes, deliver: Callable[[], object]) -> None:
        for delay_s in self.meddler(topic, payload) if self.meddler else (0,):
            if delay_s:
                self._delayed.append((delay_s, deliver))
            else:
                deliver()

    def elapse(self, seconds: int) -> None:
        delayed = self._delayed
        self._delayed = [(left_s - seconds, each) for left_s, each in delayed if left_s > seconds]
        for left_s, deliver in delayed:
            if left_s <= seconds:
                deliver()
