"""What one MQTT account may do, and the limits on every account."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lowtide_aggregator.mqtt.filters import overlap

RATE_PER_S = 50
BURST = 200


class Quota(NamedTuple):
    packet_bytes: int
    subscriptions: int


BOARD_QUOTA = Quota(2 * 1024, 16)
# A sub-aggregator's answer takes 64 KiB, and Home Assistant subscribes for each entity.
QUOTA = Quota(65 * 1024, 20_000)


@dataclass(frozen=True)
class Access:
    username: str
    password: str = field(repr=False)
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    quota: Quota = QUOTA
    trusted: bool = False  # The gateway, whose rate and retained messages have no limit.

    def may_read(self, topic: str) -> bool:
        return _allows(self.reads, topic)

    def may_write(self, topic: str) -> bool:
        return _allows(self.writes, topic)


class RateLimit:
    """A token bucket for each sender. Pass only names that are enrolled: each one is kept."""

    def __init__(self, per_s: float = RATE_PER_S) -> None:
        self._per_s = per_s
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, sender: str, now_s: float) -> bool:
        tokens, then_s = self._buckets.get(sender, (BURST, now_s))
        tokens = min(BURST, tokens + (now_s - then_s) * self._per_s)
        allowed = tokens >= 1
        self._buckets[sender] = (tokens - allowed, now_s)
        return allowed


def _allows(filters: tuple[str, ...], topic: str) -> bool:
    return topic in filters or "#" in filters or any(overlap(each, topic) for each in filters)
