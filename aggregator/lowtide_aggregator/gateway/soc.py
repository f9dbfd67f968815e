"""Keeps each car's SoC retained on lowtide's broker, where its board reads it.

Nothing here parses a SoC, logs one or writes one to a file.
"""

import time
from collections import defaultdict

from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.links import Links
from lowtide_aggregator.mqtt.access import BOARD_QUOTA, RateLimit
from lowtide_aggregator.site import Site, rules


class SocRelay:
    """Passes SoC topics from the external broker on, and keeps no value."""

    def __init__(self, gateway: Gateway, links: Links) -> None:
        self._gateway, self._site = gateway, gateway.site
        self._revision: object = None
        self._readers: dict[str, list[str]] = {}
        self._passed: set[str] = set()  # The topics that lowtide's broker has been given.
        self._connection = 0
        self._rate = RateLimit()
        self._source = links.to("soc", "soc", self._hear)
        self._target = links.own("soc", lambda *_: None)

    def turn(self) -> None:
        if (revision := self._site.revision()) != self._revision:
            self._revision, before = revision, self._readers
            self._readers = _readers(self._site)
            self._source.set_filters(self._readers)
            for topic in before.keys() - self._readers.keys():
                self._passed.discard(topic)
                self._target.publish(topic, b"", retain=True)
        if not self._readers or not self._target.start().connected:
            return
        if self._connection != (connection := self._target.connections):
            self._connection = connection
            self._passed.clear()
            self._source.resubscribe()
        self._source.start()

    def close(self) -> None:
        self._source.stop()
        self._target.stop()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        names = self._readers.get(topic)
        if not names or len(payload) > BOARD_QUOTA.packet_bytes:
            return
        # MQTT shows a board that is connected any message as new. In the middle of a charge, an
        # old value after a newer one could pass for the battery's progress.
        if retained and topic in self._passed and any(map(self._has_car, names)):
            return
        if self._rate.allows(topic, time.monotonic()):
            self._passed.add(topic)
            self._target.publish(topic, payload, retain=True)

    def _has_car(self, name: str) -> bool:
        view = self._gateway.view
        if view is None or name not in view.seat_of:
            return False
        return view.charger(name).state not in ("no_car", "offline")


class SocMemory:
    """Gives lowtide's broker, after a restart, the last SoC that its own accounts published.

    Their programs send only changes, and the broker's own persistence would put them on the disk.
    """

    def __init__(self, site: Site, links: Links) -> None:
        self._site = site
        self._revision: object = None
        self._topics: set[str] = set()
        self._last: dict[str, tuple[bytes, int]] = {}  # With the connection that it came on.
        self._connection = 0
        self._link = links.own("soc", self._hear)

    def turn(self) -> None:
        site, link = self._site, self._link
        if (revision := site.revision()) != self._revision:
            self._revision = revision
            writers = [rules.of_account(site.config, each) for each in site.accounts()]
            self._topics = {t for t in _readers(site) if any(w.may_write(t) for w in writers)}
            link.set_filters(self._topics)
            for topic in self._last.copy().keys() - self._topics:
                del self._last[topic]
                link.publish(topic, b"", retain=True)
        if not self._topics or not link.start().connected:
            return
        # By one turn after a new connection, the broker has sent all that it still retains.
        if self._connection == (connection := link.connections):
            for topic, (payload, came_on) in self._last.copy().items():
                if came_on < connection:
                    self._last[topic] = (payload, connection)
                    link.publish(topic, payload, retain=True)
        self._connection = connection

    def close(self) -> None:
        self._link.stop()

    def _hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        if topic in self._topics:
            self._last[topic] = (payload, self._link.connections)


def _readers(site: Site) -> dict[str, list[str]]:
    """The boards that read each SoC topic."""
    readers = defaultdict(list)
    for board in site.boards():
        if board.soc_topic and not board.revoked:
            readers[board.soc_topic].append(board.name)
    return dict(readers)
