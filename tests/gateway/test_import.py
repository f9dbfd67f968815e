"""`lowtide import`, and the gateway that starts after it."""

import math
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.frontends.web import chart
from lowtide_aggregator.gateway import presence
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.history import records
from lowtide_common.messages import EPOCH_UNIX_S
from tests.support.brokers import loopback_site

ZONE = ZoneInfo("Australia/Brisbane")  # Far from UTC, and the same all year.
HOUR_S, DAY_S = 3600, 86400
NOW_S = int(time.time()) // HOUR_S * HOUR_S
SETTINGS = """
[site]
timezone = "Australia/Brisbane"
slot_s = {}
[limit]
kw = 60
[meter]
kind = "mqtt"
topic = "meter"
includes_chargers = false
"""


def usual_w(unix_s):
    """Highest at 18:00 on the site's clock."""
    clock = datetime.fromtimestamp(unix_s, ZONE)
    return round(20_000 + 8000 * math.cos(math.pi * (clock.hour + clock.minute / 60 - 18) / 12))


def stamp(unix_s):
    return f"{datetime.fromtimestamp(unix_s, ZONE):%Y-%m-%d %H:%M}"


def quarters(first_day, end_day):
    return range(NOW_S + round(first_day * DAY_S), NOW_S + round(end_day * DAY_S), 900)


def imported(site, times_s, *flags, load_w=usual_w):
    path = site.path.parent / "meter.csv"
    path.write_text("time,W\n" + "".join(f"{stamp(each)},{load_w(each)}\n" for each in times_s))
    return main(["import", str(site.path), str(path), *map(str, flags)])


def served(site, times_s, load_w=usual_w):
    """The last view of a gateway that ran at these times, and its chart."""
    with closing(Gateway(site)) as gateway:
        for unix_s in times_s:
            now_s = unix_s - times_s[0] + 30
            gateway.read(Reading(load_w(unix_s)), now_s)
            gateway.tick(now_s, unix_s - EPOCH_UNIX_S)
        return gateway.view, chart.as_json(gateway.view, gateway.history)


def outlook_error_w(site):
    view, _ = served(site, [NOW_S])
    return np.abs(view.outlook_w[:96] - [usual_w(each) for each in quarters(0, 1)]).max()


def stored(site, query="SELECT * FROM load"):
    with closing(sqlite3.connect(site.path / "history.db")) as database:
        return database.execute(query).fetchall()


def outlook(site):
    return stored(site, "SELECT value FROM state WHERE key = 'outlook'")


@pytest.fixture
def site(tmp_path):
    return loopback_site(tmp_path / "site", SETTINGS.format(900))


def test_without_an_import_the_first_outlook_has_no_shape(site):
    assert outlook_error_w(site) > 7000


@pytest.mark.parametrize(
    ("slot_s", "ended_days"), [(900, 0), (900, 40.3), (900, 900), (60, 2), (3600, 2)]
)
def test_first_outlook_has_the_daily_shape_of_the_export(tmp_path, slot_s, ended_days):
    site = loopback_site(tmp_path / "site", SETTINGS.format(slot_s))
    first_s = (NOW_S - round((ended_days + 3) * DAY_S)) // 900 * 900
    assert imported(site, range(first_s, first_s + 3 * DAY_S, 900)) == 0
    assert outlook_error_w(site) < 200


def test_chart_and_events_show_the_import(site):
    imported(site, quarters(-2, 0), load_w=lambda _: 12_340)
    assert served(site, [NOW_S])[1].count("12.34") >= 96
    assert ("Imported 2.0 days of load from meter.csv.",) in stored(site, "SELECT text FROM events")


def test_gateway_with_a_day_of_its_own_keeps_its_rows_and_its_outlook(site, capsys):
    served(site, range(NOW_S - 2 * DAY_S + 300, NOW_S - DAY_S // 2, 900))
    rows, learned = stored(site), outlook(site)
    assert imported(site, quarters(-5, 0), load_w=lambda _: 1000) == 0
    assert set(rows) < set(stored(site)) and len(stored(site)) == 5 * 96
    assert outlook(site) == learned
    assert "--relearn" in capsys.readouterr().out
    imported(site, quarters(-5, 0), "--relearn")
    assert set(rows) < set(stored(site)) and outlook(site) != learned
    assert stored(site, "SELECT value FROM state WHERE key = 'outlook.previous'") == learned


def test_gateway_that_ran_for_an_hour_still_gains_the_shape(site):
    served(site, range(NOW_S - HOUR_S, NOW_S, 300))
    imported(site, quarters(-9, -6))
    assert outlook_error_w(site) < 400


def test_importing_twice_changes_nothing(site, capsys):
    imported(site, quarters(-2, 0))
    tables = [f"SELECT * FROM {table}" for table in ("load", "events", "state")]
    before = [stored(site, each) for each in tables]
    assert imported(site, quarters(-2, 0)) == 0
    assert [stored(site, each) for each in tables] == before
    assert "Imported before: 2.0 days" in capsys.readouterr().out


def test_importing_again_corrects_a_wrong_unit(site, capsys):
    imported(site, quarters(-2, 0), load_w=lambda unix_s: 1000 * usual_w(unix_s))
    assert "passes the limit of 60 kW" in capsys.readouterr().err
    imported(site, quarters(-2, 0))
    assert stored(site) == [(each, usual_w(each), 0) for each in quarters(-2, 0)]
    assert outlook_error_w(site) < 200


def test_sessions_are_taken_off_an_export_that_includes_them(site, tmp_path):
    arrival_s, path = NOW_S - DAY_S, tmp_path / "sessions.csv"
    path.write_text(
        f"charger,arrival,departure,kwh\na,{stamp(arrival_s + 300)},{stamp(NOW_S)},4.5\n"
    )
    cars_w = {arrival_s: 4000, arrival_s + 900: 6000, arrival_s + 1800: 6000}
    cars_w[arrival_s + 2700] = 2000
    flags = ("--sessions", path, "--charger-kw", 6)
    imported(site, quarters(-2, 0), *flags, load_w=lambda s: usual_w(s) + cars_w.get(s, 0))
    assert stored(site) == [(each, usual_w(each), cars_w.get(each, 0)) for each in quarters(-2, 0)]
    assert imported(site, quarters(-9, -8), *flags) == 2


def test_long_gaps_and_the_future_stay_empty(site, capsys):
    past = [*quarters(-3, -2), *quarters(-1, 0)]
    assert imported(site, [*past, *quarters(1, 2)]) == 0
    assert [row[0] for row in stored(site)] == past
    assert "1.0 days in the future left out" in capsys.readouterr().err
    assert imported(site, quarters(1, 2)) == 2
    assert "--date-order" in capsys.readouterr().err


def test_nothing_is_stored_that_pruning_would_drop_or_make_room_for(site, monkeypatch):
    imported(site, quarters(-402, -401))
    assert stored(site) == []
    served(site, quarters(-3, -2.9))
    rows = stored(site)
    monkeypatch.setitem(records.MAX_ROWS, "load", len(rows) + 4)
    imported(site, quarters(-1, 0))
    served(site, [NOW_S])
    assert stored(site) == rows + [(each, usual_w(each), 0) for each in quarters(-1, 0)[-4:]]


def test_timezone_flag_outranks_the_sites_zone(site):
    imported(site, quarters(-3, -2), "--timezone", "UTC")
    first = datetime.fromtimestamp(stored(site)[0][0], UTC)
    assert f"{first:%Y-%m-%d %H:%M}" == stamp(NOW_S - 3 * DAY_S)


def test_running_gateway_is_refused_with_the_cure(site, capsys):
    with presence.only_gateway(site.path):
        assert imported(site, quarters(-1, 0)) == 2
    assert "stop it, import, and start it again" in capsys.readouterr().err
    assert not (site.path / "history.db").exists()


def test_damaged_history_is_left_for_the_gateway_to_set_aside(site, capsys):
    (path := site.path / "history.db").write_bytes(b"rubbish" * 1000)
    assert imported(site, quarters(-1, 0)) == 1
    assert "nothing was imported" in capsys.readouterr().err
    assert path.read_bytes() == b"rubbish" * 1000


def test_write_that_fails_part_way_imports_nothing(site, capsys):
    served(site, [NOW_S])
    stored(site, "CREATE TRIGGER fail BEFORE INSERT ON state BEGIN SELECT RAISE(FAIL, 'no'); END")
    assert imported(site, quarters(-1, 0)) == 1
    assert stored(site) == [] and capsys.readouterr().out == ""
