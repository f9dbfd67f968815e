"""What a running site with a tariff records, on a virtual clock that starts at 18:00."""

import sqlite3
import subprocess
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.control.tariff import Prices
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.history import quarters
from lowtide_aggregator.gateway.history.database import Database
from lowtide_aggregator.gateway.history.imports import import_load
from lowtide_aggregator.gateway.history.records import History
from lowtide_aggregator.gateway.history.replay import metered_spans
from lowtide_aggregator.meters.signals import CHARGERS
from lowtide_aggregator.tariffs import Book
from lowtide_hil.rig import Car, Charger
from tests.conftest import require
from tests.support.brokers import loopback_site
from tests.support.sites import in_process_rig

METER = '[meter]\nkind = "mqtt"\ntopic = "meter"\nincludes_chargers = false\n'
SETTINGS = '[site]\npolicy = "uncontrolled"\n[limit]\nkw = 30\n' + METER
CAPACITY = "[tariff.capacity]\nprice = 4\n"
TARIFF = '[tariff]\ncurrency = "EUR"\nprice = 0.3\nexport_price = 0.05\n'
CHEAP_LATER = TARIFF + '[tariff.period.late]\nhours = "18:15-06:00"\nprice = 0.1\n'
START_S = int(datetime(2025, 1, 6, 18, tzinfo=UTC).timestamp())
EVER = (datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC))
CAR_KW = 7.36


class Street:
    """Two chargers. Leases are long, so that time can pass a minute at a step."""

    def __init__(self, path, tariff):
        self.site, self.gateway = loopback_site(path, SETTINGS + tariff), None
        self.rig = in_process_rig(meter_includes_chargers=False)
        self.rig.kill_aggregator()
        self.rig.base_w = 1000
        self.boards = [
            self.rig.add_board(self.site.enrol(Charger(name)).charger, min_on_s=0, min_off_s=0)
            for name in "ab"
        ]

    def start(self, tariff=None):
        if tariff is not None:
            (self.site.path / "site.toml").write_text(SETTINGS + tariff)
            self.site = type(self.site).open(self.site.path)
        self.gateway = Gateway(self.site, Timing(lease_s=180, renew_s=20, stagger_s=0))
        self.rig.start_aggregator(self.gateway)
        self.rig.advance(3)

    def stop(self):
        self.rig.kill_aggregator()
        self.gateway.close()

    def until(self, minute):
        while (left_s := 60 * minute - self.rig.now_s) > 0:
            self.rig.skip(min(left_s, 60))
            self.rig.control()

    def plug(self, seat=0):
        car = self.boards[seat].plug(Car(50_000, 7360))
        self.rig.advance(3)
        return car

    def unplug(self, seat=0):
        self.boards[seat].unplug()
        self.rig.advance(2)

    def cap(self, kw, valid_s):
        payload = f'{{"kw": {kw}, "valid_s": {valid_s}}}'.encode()
        self.gateway.receive(CHARGERS, payload, False, self.rig.uptime_s)
        self.rig.advance(3)

    def stored(self, rows):
        """From the file, once the gateway has stopped."""
        self.stop()
        with closing(Database(self.site.path / "history.db")) as database:
            return rows(History(database), *EVER)

    @property
    def month(self):
        return self.gateway.view.tariff.month


@pytest.fixture
def make_street(tmp_path):
    made = []

    def make(tariff=CHEAP_LATER):
        made.append(Street(tmp_path / "site", tariff))
        return made[0]

    yield make
    made[0].stop()


def about(value):
    return pytest.approx(value, abs=0.006)


def store_load(folder, rows):
    with closing(Database(folder / "history.db")) as database:
        database.write([("INSERT INTO load VALUES (?, ?, ?)", rows)])


def test_start_recalls_the_months_peak_from_own_and_imported_rows(make_street):
    street = make_street(TARIFF + CAPACITY + "top = 2\n")
    import_load(street.site, {START_S - 86400: (8000, 0)}, "meter.csv", START_S, False)
    last_month, unmetered = (START_S - 7 * 86400, 90_000, 0), (START_S - 7200, None, 90_000)
    own = [(START_S - 3600 + 300 * row, 1000, 3000 * row) for row in range(3)]
    store_load(street.site.path, [last_month, unmetered, *own, (START_S + 86400, 90_000, 0)])
    street.start()
    peak = street.gateway.view.tariff.peak
    assert (peak.billed_w, peak.cost) == ((8000 + 4000) / 2, 24)
    assert peak.unmetered_s == pytest.approx(5.75 * 86400 - 2 * 900, abs=3)
    assert "5.7 days of this month went unmetered" in street.gateway.view.tariff.caveats[-1]


def test_row_ends_at_an_outage_also_after_the_slot_was_changed(tmp_path):
    store_load(tmp_path, [(start_s, 0, 0) for start_s in (0, 300, 600, 3000, 3060, 9000)])
    with closing(Database(tmp_path / "history.db")) as database:
        spans = list(metered_spans(History(database), 9010, slot_s=60))
    assert [span.seconds for span in spans[1:]] == [300, 300, 60, 60, 10]


@given(st.floats(0, 2e9), st.floats(0, 1e5))
def test_split_covers_a_span_with_whole_quarters_between_its_ends(from_s, seconds):
    parts = list(quarters.split(from_s, from_s + seconds))
    assert sum(part_s for _, part_s in parts) == pytest.approx(seconds, abs=1e-3)
    assert all(part_s == 900 for _, part_s in parts[1:-1])
    assert all(start_s % 900 == 0 and part_s > 0 for start_s, part_s in parts)


def test_energy_costs_its_own_quarters_price_through_a_restart(make_street):
    street = make_street()
    street.start()
    street.plug()
    street.until(20)
    street.stop()
    street.start()
    street.until(30)
    street.rig.advance(2)
    cost = CAR_KW / 4 * (0.3 + 0.1)
    assert street.gateway.view.charger("a").session_cost == about(cost)
    street.unplug()
    street.until(50)
    month = street.month
    assert (month.cars_cost, month.saving) == (about(cost), about(0))
    assert month.site_cost == about(cost + 0.3 / 4 + 0.1 * 35 / 60)
    assert (month.since.hour, month.estimated, month.unpriced_s) == (18, False, 0)
    assert street.gateway.view.charger("a").session_cost is None
    [session] = street.stored(History.sessions)
    assert (session.cost, session.currency, session.estimated) == (about(cost), "EUR", False)


def test_cars_share_a_surplus_at_the_export_price_also_when_charging_at_once(make_street):
    street = make_street(TARIFF)
    street.rig.base_w = -4000
    street.start()
    street.plug(0), street.plug(1)
    street.until(15)
    street.unplug(0), street.unplug(1)
    street.until(33)
    bought = (2 * CAR_KW - 4) / 4 * 0.3
    assert street.month.cars_cost == pytest.approx(bought + 0.05, abs=0.02)
    assert street.month.site_cost == pytest.approx(bought - 4 * 18 / 60 * 0.05, abs=0.02)
    assert (street.month.saving, street.month.saving_sessions) == (about(0), 2)


def test_saving_is_the_same_energy_from_arrival_at_the_cars_power(make_street):
    street = make_street()
    street.start()
    street.gateway.pause("a", True)
    street.plug()
    street.until(15)
    street.gateway.pause("a", False)
    street.rig.advance(2)
    street.until(25)
    street.unplug()
    assert street.month.saving is None
    street.until(33)
    assert street.month.saving == about(CAR_KW / 6 * (0.3 - 0.1))


@pytest.mark.parametrize("lost", ["gateway", "link"])
def test_energy_reported_after_an_outage_is_spread_over_it_and_marked(make_street, lost):
    street = make_street()
    street.start()
    car = street.plug()
    street.until(5)
    street.stop() if lost == "gateway" else street.boards[0].cut_link()
    street.rig.skip(30 * 60)  # The car charges on as it was.
    street.start() if lost == "gateway" else street.boards[0].restore_link()
    street.rig.advance(40, step_s=4)
    street.unplug()
    street.until(48)
    assert street.month.estimated and street.month.saving is None
    assert street.month.unmetered_s > 29 * 60
    [session] = street.stored(History.sessions)
    dear_kwh = CAR_KW / 4
    cost = 0.3 * dear_kwh + 0.1 * (car.delivered_ws / 3.6e6 - dear_kwh)
    assert session.estimated and session.cost == pytest.approx(cost, abs=0.02)


@pytest.mark.parametrize("estimate", [0.9, None])
def test_published_price_replaces_an_estimate_or_none(make_street, monkeypatch, estimate):
    def quote(_book, _first_s, count):
        if estimate:
            return Prices(np.full(count, estimate), np.zeros(count), np.zeros(count, bool))

    street = make_street()
    with monkeypatch.context() as patch:
        patch.setattr(Book, "quote", quote)
        street.start()
        street.plug()
        street.until(10)
        street.unplug()
        street.until(20)
        assert street.month.estimated if estimate else street.month.unpriced_s == 1200
        [session] = street.stored(History.sessions)
    assert session.estimated == bool(estimate)
    assert session.cost == (estimate and pytest.approx(session.energy_wh * estimate / 1000))
    street.start()
    street.until(21)
    assert (street.month.estimated, street.month.unpriced_s) == (False, 0)
    [session] = street.stored(History.sessions)
    assert (session.cost, session.estimated) == (about(CAR_KW / 6 * 0.3), False)


def test_new_tariff_leaves_past_costs_and_a_session_that_began_without_one(make_street):
    street = make_street("")
    street.start()
    street.plug(0)
    street.until(2)
    street.stop()
    street.start(TARIFF)
    street.plug(1)
    street.until(16)
    street.stop()
    street.start(TARIFF.replace("0.3", "0.1"))
    street.until(20)
    unpriced, priced = street.stored(History.sessions)
    assert unpriced.energy_wh and unpriced.cost is None
    assert priced.cost == pytest.approx(CAR_KW * (0.3 * 13 + 0.1 * 5) / 60, abs=0.01)
    street.start("")
    street.until(22)
    assert [each.cost for each in street.stored(History.sessions)] == [None, None]


def test_month_starts_afresh_on_the_sites_clock(make_street):
    street = make_street(TARIFF + CAPACITY)
    street.rig.set_calendar(datetime(2025, 1, 31, 23, 45, tzinfo=UTC))
    street.start()
    street.until(25)
    tariff = street.gateway.view.tariff
    assert tariff.month.since == datetime(2025, 2, 1, tzinfo=UTC)
    assert (tariff.month.site_cost, tariff.caveats) == (about(0.05), ())


def test_tariff_adds_no_write(tmp_path, monkeypatch):
    def writes(name, tariff):
        batches = []
        monkeypatch.setattr(Database, "write", lambda _, changes: batches.append(changes))
        street = Street(tmp_path / name, tariff)
        street.start()
        street.plug()
        street.until(10)
        street.unplug()
        street.until(20)
        street.stop()
        return sum(any(rows for _, rows in changes) for changes in batches)

    assert writes("with", TARIFF) == writes("without", "")


def test_history_of_the_release_gains_a_tariff_and_the_release_still_writes_it(make_street):
    source = "f798b26:aggregator/lowtide_aggregator/gateway/database.py"
    shown = subprocess.run(["git", "show", source], cwd=Path(__file__).parent, capture_output=True)
    require(shown.returncode == 0, "commit f798b26 in the git history")
    exec(shown.stdout, release := {})
    street = make_street(TARIFF + CAPACITY)
    path = street.site.path / "history.db"
    rows = {
        "load": [(START_S - 900 + 300 * row, 2000, 7000) for row in range(3)],
        "sessions": [(START_S - 900, "a", START_S - 1, 1750)],
        "boards": [("gone", 1750, 0, 0, 1750)],
        "events": [(1, START_S - 900, "An alert.")],
        "state": [("other", b"state")],
    }

    def store_as_released():
        with closing(release["Database"](path)) as database:
            database.write(
                (f"REPLACE INTO {table} VALUES ({', '.join('?' * len(each[0]))})", each)
                for table, each in rows.items()
            )
        assert not database.problem

    store_as_released()
    street.start()
    street.plug()
    street.until(6)
    assert street.gateway.view.tariff.peak.billed_w == 9000
    old, new = street.stored(History.sessions)
    assert old.cost is None and new.cost == about(CAR_KW / 10 * 0.3)
    with closing(sqlite3.connect(path)) as connection:
        for table, each in rows.items():
            assert {*each} <= {*connection.execute(f"SELECT * FROM {table}")}
    store_as_released()


def test_cap_is_shown_and_logged_as_one_episode_through_a_restart(make_street):
    street = make_street("")
    street.rig.base_w = -1000
    street.start()
    street.plug()
    street.until(1)
    street.cap(4.2, 600)
    view = street.gateway.view
    assert view.chargers_cap_w == 4200
    assert view.charger("a").reason == "charging, slowed by the grid operator's cap"
    street.until(4)
    street.stop()
    street.rig.skip(10)
    street.start()
    street.until(9)
    street.cap(0, 60)
    assert street.gateway.view.charger("a").reason.endswith("room under the grid operator's cap")
    first, second = street.stored(History.caps)
    assert (first.end - first.start).seconds == 480 and first.end == second.start
    assert (first.cap_w, second.cap_w, second.end) == (4200, 0, None)
    assert 4200 - 230 < first.settled_grid_w <= 4200 < first.highest_w
    assert 10 <= first.unwatched_s <= 12
    street.rig.skip(3600)
    street.start()
    assert street.gateway.view.chargers_cap_w is None
    _, second = street.stored(History.caps)
    assert (second.end - second.start).seconds < 60 and second.settled_grid_w is None


def test_caps_are_kept_for_three_years(tmp_path):
    store_load(tmp_path, [(START_S - 300 * row, 0, 0) for row in range(300)])
    starts_s = [START_S - days * 86400 for days in (1200, 1095)]
    with closing(Database(tmp_path / "history.db")) as database:
        database.write([("INSERT INTO caps VALUES (?1, ?1, 1, 0, 0, 0, 0)", [*zip(starts_s)])])
        History(database).prune()
    with closing(Database(tmp_path / "history.db")) as database:
        assert [each.start.timestamp() for each in History(database).caps(*EVER)] == starts_s[1:]
