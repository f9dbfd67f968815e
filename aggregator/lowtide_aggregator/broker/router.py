"""Subscriptions and retained messages of the embedded broker.

Nothing here waits, so every subscriber gets every message, in the order of arrival.
"""

from collections import Counter
from typing import Any, Protocol

from amqtt.mqtt.publish import PublishPacket
from paho.mqtt.matcher import MQTTMatcher

from lowtide_aggregator.mqtt.access import Access
from lowtide_aggregator.mqtt.filters import has_wildcard, is_filter, overlap

RETAINED_PER_ACCOUNT = 200


class Client(Protocol):
    access: Access
    filters: set[str]

    def send(self, packet: bytes) -> None: ...


class Router:
    def __init__(self) -> None:
        self._subscribers: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._retained: dict[str, tuple[str, bytes]] = {}  # By topic: its writer and its packet.
        self._retained_count: Counter[str] = Counter()

    def subscribe(self, client: Client, topic_filter: str) -> bool:
        """Like Mosquitto, take any filter, and check the right to read on each delivery."""
        if topic_filter in client.filters:
            return True
        if len(client.filters) >= client.access.quota.subscriptions or not is_filter(topic_filter):
            return False
        client.filters.add(topic_filter)
        try:
            self._subscribers[topic_filter].add(client)
        except KeyError:
            self._subscribers[topic_filter] = {client}
        return True

    def unsubscribe(self, client: Client, topic_filter: str) -> None:
        if topic_filter in client.filters:
            client.filters.remove(topic_filter)
            self._subscribers[topic_filter].remove(client)
            if not self._subscribers[topic_filter]:
                del self._subscribers[topic_filter]

    def send_retained(self, client: Client, topic_filter: str) -> None:
        topics = [topic_filter]
        if has_wildcard(topic_filter):
            stem = topic_filter.partition("+")[0].partition("#")[0].rstrip("/")
            topics = [t for t in self._retained if t.startswith(stem) and overlap(topic_filter, t)]
        for topic in topics:
            if topic in self._retained and client.access.may_read(topic):
                client.send(self._retained[topic][1])

    def publish(self, writer: Access, topic: str, payload: bytes, retain: bool) -> None:
        if retain:
            self._retain(writer, topic, payload)
        packet = _packet(topic, payload, retain=False)
        for client in set().union(*self._subscribers.iter_match(topic)):
            if client.access.may_read(topic):
                client.send(packet)

    def drop_retained(self, usernames: set[str]) -> None:
        for topic, (username, _) in list(self._retained.items()):
            if username in usernames:
                self._release(topic)

    def _retain(self, writer: Access, topic: str, payload: bytes) -> None:
        if topic in self._retained:
            self._release(topic)
        has_room = writer.trusted or self._retained_count[writer.username] < RETAINED_PER_ACCOUNT
        if payload and has_room:
            self._retained[topic] = (writer.username, _packet(topic, payload, retain=True))
            self._retained_count[writer.username] += 1

    def _release(self, topic: str) -> None:
        self._retained_count[self._retained.pop(topic)[0]] -= 1


def _packet(topic: str, payload: bytes, retain: bool) -> bytes:
    return bytes(PublishPacket.build(topic, payload, None, False, 0, retain).to_bytes())
