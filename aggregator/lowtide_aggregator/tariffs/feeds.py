"""Keeps a book's day-ahead prices coming and stored, and says when they are not."""

import logging
import threading
from abc import ABC, abstractmethod
from datetime import datetime
from math import inf

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.tariffs.book import Book
from lowtide_aggregator.tariffs.download import Failure
from lowtide_aggregator.tariffs.intervals import quarters
from lowtide_aggregator.tariffs.market import DAY, Days, day_of
from lowtide_aggregator.tariffs.schedule import Schedule
from lowtide_aggregator.tariffs.source import Service
from lowtide_aggregator.tariffs.sources import mqtt
from lowtide_common.auto import STEP_S

SAVE_S = 60  # However often prices change, an SD card is written no more often.
QUIET_S = 60  # A topic may be silent for so long after the start.
_HEARD_DAYS = (31, 7)  # How far back and ahead a message's prices count.

log = logging.getLogger("lowtide")


class Feed(ABC):
    """`turn` may wait, so keep it off the control loop. `trouble` is only a look at its result."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._trouble = ("", "")
        self._saved_s, self._unsaved = -inf, ""

    def turn(self, now_s: float) -> None:
        text, cure = self._advance(now_s)
        if self._book.has_unsaved and abs(now_s - self._saved_s) >= SAVE_S:
            self._saved_s = now_s
            self.save()
        if text:
            self._trouble = (f"{text}. {self._meanwhile(now_s)}.", cure)
        elif self._unsaved:
            self._trouble = (f"Prices are not being stored: {self._unsaved}.", "Charging goes on.")
        else:
            self._trouble = ("", "")

    def trouble(self) -> tuple[str, str]:
        """The text and cure of the alert."""
        return self._trouble

    def save(self) -> None:
        try:
            self._book.save()
            self._unsaved = ""
        except LowtideError as error:
            self._unsaved = str(error)

    @abstractmethod
    def _advance(self, now_s: float) -> tuple[str, str]:
        """Do what is due. Returns what is wrong with the source, and the cure."""

    def _meanwhile(self, now_s: float) -> str:
        if (end_s := self._first_unknown_s(now_s)) > now_s:
            return f"Prices are known until {self._shown(end_s)}"
        if self._book.quote(int(now_s), 1):
            return "Charging goes on, with prices estimated from other hours"
        return "Charging goes on without prices"

    def _first_unknown_s(self, now_s: float) -> int:
        start_s, known = int(now_s - now_s % STEP_S), self._book.known
        while start_s in known:
            start_s += STEP_S
        return start_s

    def _shown(self, unix_s: int) -> str:
        return f"{datetime.fromtimestamp(unix_s, self._book.zone):%Y-%m-%d %H:%M}"


class Fetcher(Feed):
    def __init__(self, book: Book, service: Service, lag_s: float = 0) -> None:
        super().__init__(book)
        self._service, self._schedule = service, Schedule(service, lag_s)
        self._stopping = threading.Event()
        self._failure: Failure | None = None
        self._notice = ""

    def stop(self) -> None:
        """Cut short a request that is under way."""
        self._stopping.set()

    def _advance(self, now_s: float) -> tuple[str, str]:
        if days := self._schedule.due(self._book.known, now_s):
            self._fetch(days, now_s)
        name, again = f"The price source, {self._service.NAME},", "The gateway keeps asking."
        if self._failure:
            return f"{name} {self._failure}", self._failure.cure or again
        if (start_s := self._schedule.overdue_s(self._book.known, now_s)) is not None:
            cure = f"{again} If it lasts, check [tariff.day_ahead], or choose another source."
            # For the present, the text would change with every quarter hour.
            when = self._shown(start_s) if start_s > now_s else "the present"
            return f"{name} gave no price for {when}", cure
        return "", ""

    def _fetch(self, days: Days, now_s: float) -> None:
        currency = self._book.config.source_currency
        try:
            by_start, notice = self._service.fetch(days, currency, self._stopping)
        except Failure as failure:
            self._failure = failure
            self._schedule.failed(failure.retry_after_s, now_s)
            return
        self._failure = None
        self._schedule.answered(days, now_s)
        self._book.learn(by_start)
        if notice and notice != self._notice:
            self._notice = notice
            log.warning("%s says that %s", self._service.NAME, notice)


class Listener(Feed):
    def __init__(self, book: Book, topic: str, now_s: float) -> None:
        super().__init__(book)
        self._topic, self._started_s = topic, now_s
        self._complaint = ""

    def hear(self, payload: bytes, now_s: float) -> None:
        """A retained message counts too, since its prices carry their times."""
        if not payload:  # It clears the retained one.
            return
        today, currency = day_of(now_s), self._book.config.source_currency
        days = Days(today - _HEARD_DAYS[0] * DAY, today + _HEARD_DAYS[1] * DAY)
        try:
            self._book.learn(quarters(mqtt.read(payload, currency), days.starts_s, currency))
            self._complaint = ""
        except ValueError as error:
            self._complaint = str(error)

    def _advance(self, now_s: float) -> tuple[str, str]:
        if complaint := self._complaint:
            cure = 'Send a list of {"start": TIME, "end": TIME, "price": PER_KWH}.'
            return f"The last message on {self._topic} cannot be used: {complaint}", cure
        if self._first_unknown_s(now_s) <= now_s and abs(now_s - self._started_s) >= QUIET_S:
            cure = "Check the program that sends them, and its account."
            return f"No price for the present has come on {self._topic}", cure
        return "", ""
