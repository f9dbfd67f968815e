"""The gateway's alerts, history and signals, on a virtual clock."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.gateway import alerts, snapshot
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.history import database, recorder, records
from lowtide_aggregator.meters.signals import LIMIT
from lowtide_hil.rig import Car, Charger, Rig, Wiring
from tests.support.brokers import loopback_site, wait_until
from tests.support.served import METER
from tests.support.sites import advance_until, watch

EVER = (datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC))


class Running(Rig):
    def __init__(self, folder, limits="[limit]\nkw = 12\n"):
        self.folder = loopback_site(folder, limits + METER)
        super().__init__(limit=self.folder.config.control_limit, backend="in-process")
        self.base_w = 1000
        for name in "ab":
            self.add_board(self.folder.enrol(Charger(name), None, {}).charger)
        self.gateway = None

    def restart(self):
        if self.gateway:
            self.gateway.close()
        self.gateway = Gateway(self.folder)
        self.start_aggregator(self.gateway)
        self.advance(12)

    def charge_now(self, seat, car=None):
        self.boards[seat].wish(now=True)
        return self.boards[seat].plug(car or Car(50_000, 7360))

    def alert(self, kind):
        return next((each for each in self.gateway.view.alerts if each.kind == kind), None)


@pytest.fixture
def site(tmp_path):
    running = Running(tmp_path / "site")
    yield running
    running.gateway.close()


@pytest.mark.parametrize(
    "kind, meter, words",
    [
        ("meter_silent", lambda reading: None, "no reply"),
        ("meter_frozen", lambda reading: Reading(1000), "+7360 W and the meter by +0 W"),
        ("meter_reversed", lambda reading: Reading(-reading.total_w), "by -7360 W"),
        ("meter_implausible", lambda reading: Reading(reading.total_w / 1000), "by +7 W"),
    ],
)
def test_alert_names_what_is_wrong_with_the_meter(site, kind, meter, words):
    site.meter, site.base_w = meter, 1000
    site.restart()
    site.advance(10)
    site.gateway.complain("no reply")
    site.charge_now(0)
    site.advance(1)
    advance_until(site, lambda: site.alert(kind), 20)
    assert words in site.alert(kind).text and site.gateway.view.total_w is None
    wait_until(lambda: site.alert(kind).text in [e.text for e in site.gateway.history.events(5)])


def test_alerts_name_the_cars_and_boards_in_trouble(site):
    site.restart()
    site.boards[0].wish(ready_at=site.time_s + 3600)
    site.boards[0].plug(Car(30_000))
    site.boards[1].cut_link()
    site.advance(40)
    assert site.alert("at_risk").text.endswith(": a.")
    assert site.alert("board_offline").text.endswith(": b.")
    site.folder.revoke("b")
    site.advance(2)
    assert not site.alert("board_offline")


def test_restart_keeps_energy_sessions_pauses_grants_and_signals(site):
    site.restart()
    car = site.charge_now(0)
    site.charge_now(1)
    site.gateway.pause("b", True)
    site.gateway.receive(LIMIT, b'{"kw": 6, "valid_s": 1500}', False, site.uptime_s)
    site.advance(700, step_s=4)
    site.restart()
    assert max(watch(site, 600, step_s=4)) == 1000 + 21 * 230
    assert (car.starts, site.boards[1].draw_w) == (1, 0)
    assert site.gateway.view.chargers["b"].reason == "paused by the operator"
    site.boards[0].unplug()
    site.advance(400, step_s=4)
    assert site.gateway.view.limit_w == 12_000
    site.restart()
    first, second = site.gateway.history.sessions(*EVER)
    assert first.left and not second.left
    assert first.energy_wh == site.gateway.view.chargers["a"].energy_wh
    assert first.energy_wh == pytest.approx(car.delivered_ws / 3600, abs=9)  # One step.
    assert {row.base_w for row in site.gateway.history.load(EVER[0])} == {1000}


def test_retained_and_malformed_signals_are_ignored(site):
    site.restart()
    site.gateway.receive(LIMIT, b'{"kw": 2, "valid_s": 60}', True, site.uptime_s)
    for payload in (b'{"kw": -2, "valid_s": 60}', b'{"kw": 2}', b"\xff"):
        site.gateway.receive(LIMIT, payload, False, site.uptime_s)
    site.advance(2)
    assert site.gateway.view.limit_w == 12_000


def test_wish_is_confirmed_by_the_board_and_never_stored(site):
    site.restart()
    site.boards[1].cut_link()
    taken = [site.gateway.wish(name, {"energy_wh": 123_456}) for name in ("a", "b", "nobody")]
    site.advance(35)
    assert [each.result(0) for each in taken] == [True, False, False]
    site.restart()
    assert not any(b"123456" in path.read_bytes() for path in site.folder.path.iterdir())


def test_damaged_database_is_set_aside_whole_and_control_goes_on(site):
    damaged = b"SQLite format 3\0" + bytes(range(256)) * 40
    (site.folder.path / "history.db").write_bytes(damaged)
    site.restart()
    car = site.charge_now(0)
    site.advance(5)
    (kept,) = site.folder.path.glob("history-damaged-*.db")
    assert kept.read_bytes() == damaged and kept.name in site.alert("history_damaged").text
    assert car.draw_w
    wait_until(lambda: site.gateway.history.sessions(*EVER))


def test_newer_database_is_left_untouched_and_control_goes_on(site):
    path = site.folder.path / "history.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA user_version = {database.VERSION + 1}")
    before = path.read_bytes()
    site.restart()
    car = site.charge_now(0)
    site.advance(5)
    assert car.draw_w and "newer lowtide" in site.alert("history_unsaved").text
    assert path.read_bytes() == before


def test_full_disk_stops_no_car_and_history_catches_up(site, monkeypatch):
    monkeypatch.setattr(database, "_RETRY_S", 0.05)
    site.restart()
    store = site.gateway.history.database
    store._connection.execute("PRAGMA max_page_count = 1")
    for number in range(100):
        site.gateway.history.note(number, "x" * 1000)
    wait_until(lambda: store.problem)
    car = site.charge_now(0)
    site.advance(5)
    assert car.draw_w and "disk is full" in site.alert("history_unsaved").text
    store._connection.execute("PRAGMA max_page_count = 100000")
    wait_until(lambda: site.gateway.history.sessions(*EVER))
    assert sum(event.text[0] == "x" for event in site.gateway.history.events(200)) == 100


def test_history_is_bounded_by_age_and_count(site, monkeypatch):
    monkeypatch.setitem(records.MAX_ROWS, "events", 10)
    site.restart()
    past, store = site.gateway.history, site.gateway.history.database
    wrong_clock = [(4_000_000_000, 0, 0)]
    rows = [(1_700_000_000 + hour * 3600, 0, 0) for hour in range(24 * 500)] + wrong_clock
    store.write([("INSERT INTO load VALUES (?, ?, ?)", rows)])
    for number in range(50):
        past.note(number, "event")
    past.prune()
    wait_until(lambda: len(past.events(100)) == 10)
    assert 24 * 400 < len(past.load(EVER[0])) < 24 * 415


@pytest.mark.parametrize("was_charging", [True, False])
def test_restart_remembers_whether_a_vanished_board_left_its_charger_on(site, was_charging):
    site.restart()
    if was_charging:
        site.charge_now(0)
    site.advance(40)
    site.boards[0].cut_power(charger_too=False)
    site.advance(100)
    site.restart()
    site.advance(40)
    assert site.gateway.coordinator.dispatcher.counted_w[0] == site.boards[0].draw_w
    assert bool(site.boards[0].draw_w) == was_charging


def test_operator_is_told_of_a_wrong_phase_until_it_is_enrolled_rightly(site):
    site.rewire(site.boards[0], Wiring(phases=(2,)))
    site.restart()
    site.charge_now(0)
    site.advance(30)
    site.boards[0].unplug()
    site.advance(30)
    for _ in range(2):
        alert = site.alert("wrong_enrolment")
        assert alert.text == "The meter shows that a is on L2, not L1."
        assert "flash a with --phases 2" in alert.cure
        site.restart()
    site.folder.enrol(Charger("a", phases=(2,)))
    site.advance(2)
    assert not site.alert("wrong_enrolment")


def test_pages_and_history_have_the_real_power_and_energy_of_a_one_phase_car(site):
    board = site.add_board(site.folder.enrol(Charger("c", 16, phases=(1, 2, 3))).charger)
    site.restart()
    car = site.charge_now(2, Car(50_000, 11_040, phases=1))
    site.advance(600, step_s=4)
    view = site.gateway.view
    assert (view.chargers["c"].draw_w, view.ev_w, view.base_w) == (3680, 3680, 1000)
    assert view.ev_phase_a == pytest.approx((16, 0, 0))
    board.unplug()
    site.advance(10)
    site.folder.set_priority("a", 1)
    site.advance(20)
    assert site.gateway.view.chargers["c"].energy_wh == pytest.approx(
        car.delivered_ws / 3600, abs=9
    )
    site.restart()
    (session,) = site.gateway.history.sessions(*EVER)
    assert session.energy_wh == pytest.approx(car.delivered_ws / 3600, abs=9)


def test_circuits_hold_and_show_and_one_that_is_new_gets_only_the_fallback(tmp_path):
    site = Running(tmp_path / "site", "[limit]\nkw = 30\n[circuit.shed]\nphase_a = 10\n")
    site.add_board(site.folder.enrol(Charger("c", circuit="shed")).charger)
    site.restart()
    site.charge_now(2)
    site.charge_now(1)
    site.advance(40)
    (shed,) = site.gateway.view.circuits
    assert (shed.total_w, shed.phase_a, shed.limit_a) == (2300, (10, 0, 0), 10)
    with (site.folder.path / "site.toml").open("a") as file:
        file.write("[circuit.barn]\nkw = 3\n")
    type(site.folder).open(site.folder.path).enrol(Charger("b", circuit="barn"))
    site.advance(10)
    assert site.boards[1].draw_w == 0 and "barn" in site.alert("circuit_unknown").text
    site.gateway.close()


def test_board_that_has_never_run_reserves_nothing_after_a_restart(site):
    site.boards[1].cut_power()
    for _ in range(2):
        site.restart()
        site.advance(40)
        assert site.gateway.coordinator.dispatcher.counted_w[1] == 0


@pytest.mark.parametrize(
    ("owner", "name", "kind"),
    [
        (alerts, "about_boards", "alerts_failed"),
        (recorder.Recorder, "record", "history_failed"),
        (snapshot, "seats", None),
    ],
)
def test_fault_in_what_only_reports_never_stops_control(site, monkeypatch, owner, name, kind):
    site.restart()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *_: 1 / 0)
        car = site.charge_now(0)
        site.advance(60)
        assert car.draw_w == 7360 and (not kind or "ZeroDivisionError" in site.alert(kind).text)
    site.advance(3)
    assert not site.gateway.view.alerts


def test_restart_remembers_that_a_vanished_boards_charger_has_no_heartbeat(site):
    site.restart()
    site.charge_now(0)
    site.advance(40)
    site.boards[0].cut_power(charger_too=False)
    site.gateway.coordinator.ledger.note_unsupervised(0)
    site.restart()
    site.advance(200)
    assert site.gateway.coordinator.dispatcher.counted_w[0] == 7360
    assert site.alert("board_offline_unsupervised")
