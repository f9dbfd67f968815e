"""A meter opened from its settings, with what it reports."""

import queue
import time

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.settings import parse
from lowtide_aggregator.site import Config

WAIT_S = 30


def meter_settings(table):
    return parse(Config, {"meter": table}, "site.toml").meter


class Watched:
    def __init__(self, volts=230, grid="three-phase", **table):
        self.settings = meter_settings({"includes_chargers": True} | table)
        self._news = queue.SimpleQueue()
        self.meter = self.settings.open(self._news.put, self._news.put, volts, grid)

    def __enter__(self):
        self.meter.start()
        return self

    def __exit__(self, *_):
        self.meter.stop()

    def next(self):
        """The next reading, or the text of the next complaint."""
        return self._news.get(timeout=WAIT_S)

    def reading(self):
        return self._next_of(Reading)

    def complaint(self):
        return self._next_of(str)

    def so_far(self):
        return [self._news.get() for _ in range(self._news.qsize())]

    def _next_of(self, kind):
        deadline_s = time.monotonic() + WAIT_S
        while not isinstance(news := self.next(), kind):
            assert time.monotonic() < deadline_s, news
        return news
