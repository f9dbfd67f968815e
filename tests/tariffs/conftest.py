from zoneinfo import ZoneInfo

import pytest

from lowtide_aggregator.site.config import load
from lowtide_aggregator.tariffs import Book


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
