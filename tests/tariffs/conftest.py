from zoneinfo import ZoneInfo

import pytest

from lowtide_aggregator.site.config import load
from lowtide_aggregator.tariffs import Book
from lowtide_aggregator.tariffs.feeds import Fetcher
from tests.support.price_services import Services


@pytest.fixture
def config_of(tmp_path):
    def config_of(text):
        path = tmp_path / "site.toml"
        path.write_text(f'site.timezone = "Europe/Berlin"\nlimit.kw = 20\n{text}')
        return load(path)

    return config_of


@pytest.fixture
def book_of(tmp_path, config_of):
    return lambda text: Book(config_of(text).tariff, ZoneInfo("Europe/Berlin"), tmp_path)


@pytest.fixture
def services():
    with Services() as services:
        yield services


@pytest.fixture
def fetching(services, book_of):
    """A book and its fetcher, and a function that runs it from one time to another."""

    def fetching(source, tariff="", more=""):
        book = book_of(services.toml(source, tariff, more))
        fetcher = Fetcher(book, book.config.day_ahead)

        def run(from_s, to_s=None, every_s=10):
            for services.now_s in range(from_s, (to_s or from_s) + 1, every_s):
                fetcher.turn(services.now_s)
            return fetcher.trouble()[0]

        return book, fetcher, run

    return fetching
