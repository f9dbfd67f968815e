import pytest

from tests.support.brokers import loopback_site
from tests.support.emulated import emulated_board


@pytest.fixture
def site(tmp_path):
    return loopback_site(tmp_path / "site", "[limit]\nkw = 7.4\n")


@pytest.fixture
def board():
    with emulated_board() as board:
        yield board
