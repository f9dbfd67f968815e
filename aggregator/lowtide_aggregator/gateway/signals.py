"""Applies outside signals, and keeps them through a restart until they expire."""

import json
import logging

from lowtide_aggregator.control.metering.supply import Supply
from lowtide_aggregator.gateway.history.records import History
from lowtide_aggregator.meters.signals import CHARGERS, LIMIT, MAX_VALID_S, REGULATION, parse_signal

TOPICS = (LIMIT, REGULATION, CHARGERS)

log = logging.getLogger("lowtide")


class Signals:
    def __init__(self, supply: Supply, history: History, cap_kw: float | None = None) -> None:
        """`cap_kw` is the chargers' cap under a signal that names none."""
        self._apply = {
            LIMIT: supply.lower_limit,
            REGULATION: supply.regulate,
            CHARGERS: supply.cap_chargers,
        }
        self._cap_kw = cap_kw
        self._history = history
        self._started_unix_s: float | None = None

    def tick(self, now_s: float, unix_s: float) -> None:
        for topic in TOPICS if self._started_unix_s is None else ():
            if stored := self._history.state(topic):
                watts, until_unix_s = json.loads(stored)
                self._apply[topic](watts, now_s + min(until_unix_s - unix_s, MAX_VALID_S))
        self._started_unix_s = unix_s - now_s

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        if retained or self._started_unix_s is None:
            return
        try:
            watts, valid_s = parse_signal(payload, self._cap_kw if topic == CHARGERS else None)
            if topic != REGULATION and watts < 0:
                raise ValueError("a limit cannot be negative")
        except ValueError as error:
            log.warning("ignored a signal on %s: %s", topic, error)
            return
        log.info("%s: %d W for %d s", topic, watts, valid_s)
        self._apply[topic](watts, now_s + valid_s)
        until_unix_s = self._started_unix_s + now_s + valid_s
        self._history.save_state(topic, json.dumps([watts, until_unix_s]).encode())
