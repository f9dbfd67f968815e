"""What a running site with a tariff records and shows, on a virtual clock."""

from contextlib import closing
from datetime import UTC, datetime

import pytest

from lowtide_aggregator.gateway.history.database import Database
from lowtide_aggregator.gateway.history.imports import import_load
from lowtide_aggregator.gateway.history.records import History
from lowtide_aggregator.gateway.history.replay import metered_spans
from tests.gateway.test_gateway import Running

LIMIT = "[limit]\nkw = 30\n"
CAPACITY = "[tariff.capacity]\nprice = 4\n"
TARIFF = '[tariff]\ncurrency = "EUR"\nprice = 0.3\nexport_price = 0.05\n'
START_S = int(datetime(2025, 1, 6, 18, tzinfo=UTC).timestamp())  # The rig's.


@pytest.fixture
def make_site(tmp_path):
    made = []

    def make(settings=TARIFF):
        made.append(Running(tmp_path / "site", LIMIT + settings))
        return made[0]

    yield make
    made[0].gateway.close()


def store_load(folder, rows):
    with closing(Database(folder / "history.db")) as database:
        database.write([("INSERT INTO load VALUES (?, ?, ?)", rows)])


def test_start_recalls_the_months_peak_from_own_and_imported_rows(make_site):
    site = make_site(TARIFF + CAPACITY + "top = 2\n")
    import_load(site.folder, {START_S - 86400: (8000, 0)}, "meter.csv", START_S, False)
    last_month, unmetered = (START_S - 7 * 86400, 90_000, 0), (START_S - 7200, None, 90_000)
    own = [(START_S - 3600 + 300 * row, 1000, 3000 * row) for row in range(3)]
    store_load(site.folder.path, [last_month, unmetered, *own, (START_S + 86400, 90_000, 0)])
    site.restart()
    assert site.gateway.coordinator.supply.tariff.peaks.billed_w(START_S) == (8000 + 4000) / 2


def test_row_ends_at_an_outage_also_after_the_slot_was_changed(tmp_path):
    store_load(tmp_path, [(start_s, 0, 0) for start_s in (0, 300, 600, 3000, 3060, 9000)])
    with closing(Database(tmp_path / "history.db")) as database:
        spans = list(metered_spans(History(database), 9010, slot_s=60))
    assert [span.seconds for span in spans[1:]] == [300, 300, 60, 60, 10]
