import pytest

from lowtide_aggregator.meters import connection


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(connection, "FIRST_RETRY_S", 0.05)
    monkeypatch.setattr(connection, "STOP_WAIT_S", 0.15)
