"""Runs the source of day-ahead prices beside the control loop."""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from lowtide_aggregator.gateway.chores import repeated
from lowtide_aggregator.gateway.links import Links
from lowtide_aggregator.tariffs import Book
from lowtide_aggregator.tariffs.feeds import Feed, Fetcher, Listener
from lowtide_aggregator.tariffs.source import Service

_TURN_S = 1
_MOST_LAG_S = 600


@contextmanager
def feeding(book: Book, links: Links) -> Iterator[Feed]:
    source, topic = book.config.day_ahead, book.config.topic
    feed: Feed
    with ExitStack() as exits:
        if isinstance(source, Service):
            feed = Fetcher(book, source, random.uniform(0, _MOST_LAG_S))
        else:
            assert topic
            feed = listener = Listener(book, topic, time.time())
            if links.can_reach("prices"):
                link = links.to(
                    "prices", "prices", lambda _, payload, __: listener.hear(payload, time.time())
                )
                link.subscribe(topic)
                exits.enter_context(link)
        exits.callback(feed.save)
        exits.enter_context(repeated("keeping prices", lambda: feed.turn(time.time()), _TURN_S))
        if isinstance(feed, Fetcher):
            exits.callback(feed.stop)
        yield feed
