import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site
from tests.support.brokers import loopback_site

SETTINGS = """
[limit]
kw = 12
phase_a = 25
base_peak_kw = 3
base_peak_a = 9
[meter]
kind = "mqtt"
topic = "house/power"
includes_chargers = true
"""


@pytest.fixture
def site(tmp_path):
    return loopback_site(tmp_path / "site", SETTINGS)


def test_reflashing_keeps_a_boards_password_and_place(site):
    first = site.enrol(Charger("z"), "cars/1/soc", {"pins": (4, 5)})
    site.enrol(Charger("a"))
    assert Site.open(site.path).board("z") == first
    again = site.enrol(Charger("z", max_a=16, phases=(2, 3, 1)))
    assert again.password == first.password != site.board("a").password
    assert Site.open(site.path).boards() == [again, site.board("a")]
    assert first.password not in repr(first) + repr(site.access())


def test_revoked_board_stays_counted_until_it_is_forgotten(site):
    site.enrol(Charger("a", fallback_a=16))
    site.revoke("a")
    assert "a" not in site.access()
    with pytest.raises(InputError, match="fallbacks do not fit"):
        site.enrol(Charger("b", fallback_a=6))
    site.forget("a")
    assert site.enrol(Charger("b", fallback_a=6)) == site.boards()[0]


@pytest.mark.parametrize(
    ("charger", "arithmetic"),
    [
        (
            Charger("b", fallback_a=7, phases=(2,)),
            "on phase 2, 17 A of fallback on 2 boards + base_peak_a 9 A = 26 A, above phase_a = 25",
        ),
        (
            Charger("b", fallback_a=16, phases=(3, 1)),
            "in total, 9.66 kW of fallback on 2 boards + base_peak_kw 3 kW = 12.66 kW, above kw",
        ),
    ],
)
def test_fallbacks_that_do_not_fit_are_refused_with_the_arithmetic(site, charger, arithmetic):
    site.enrol(Charger("a", fallback_a=10, phases=(2,)))
    for dry_run in (True, False):
        with pytest.raises(InputError, match=re.escape(arithmetic)):
            site.enrol(charger, dry_run=dry_run)
    site.enrol(Charger("exactly", fallback_a=6, phases=(2,)), dry_run=True)
    assert [board.name for board in site.boards()] == ["a"]


def test_lowered_limit_fails_the_check_and_boards_can_be_put_right_one_by_one(site):
    for name in "ab":
        site.enrol(Charger(name, fallback_a=8))
    (site.path / "site.toml").write_text("[limit]\nkw = 1")
    lowered = Site.open(site.path)
    for name in "ab":
        assert main(["check", str(site.path)]) == 2
        lowered.enrol(Charger(name))
    assert main(["check", str(site.path)]) == 0


@pytest.mark.parametrize(
    "name", ["", "a/b", "+", "#", "..", "a b", "a\n", "a:b", "é", "-a", "a" * 33, "gateway.web"]
)
def test_unsafe_name_is_refused(site, name):
    with pytest.raises(InputError, match="not safe"):
        site.enrol(Charger(name))
    with pytest.raises(InputError, match="not safe"):
        site.add_account(name, "grid")


def test_names_are_unique_across_boards_and_accounts_whatever_their_case(site):
    site.enrol(Charger("bay"))
    site.add_account("ha", "home")
    for clash in (
        lambda: site.enrol(Charger("ha")),
        lambda: site.enrol(Charger("BAY")),
        lambda: site.add_account("bay", "grid"),
        lambda: site.add_account("ha", "grid"),
    ):
        with pytest.raises(InputError, match="already named"):
            clash()


@pytest.mark.parametrize(
    "ratings",
    [
        {"max_a": 81},
        {"fallback_a": 33},
        {"fallback_a": 5},
        {"fallback_a": 6, "modulates": False},
        {"phases": (1, 1)},
        {"phases": ()},
        {"priority": 128},
    ],
)
def test_impossible_rating_is_refused(site, ratings):
    with pytest.raises(InputError, match=f"board a: {next(iter(ratings))} is"):
        site.enrol(Charger("a", **ratings))


@pytest.mark.parametrize(
    "topic", ["lowtide/up/b", "#", "+/call", "a\ntopic write #", "$SYS/a", "a "]
)
def test_soc_topic_cannot_reach_further_than_it_should(site, topic):
    with pytest.raises(InputError, match="topic"):
        site.enrol(Charger("a"), topic)
    with pytest.raises(InputError, match="topic"):
        site.add_account("soc", "soc", [topic])


def test_soc_account_never_writes_the_meters_topic_even_after_the_meter_moves(site):
    with pytest.raises(InputError, match="forge"):
        site.add_account("soc", "soc", ["house/#"])
    site.add_account("soc", "soc", ["cars/#"])
    (site.path / "site.toml").write_text(SETTINGS.replace("house", "cars"))
    assert not Site.open(site.path).access()["soc"].may_write("cars/power")
    assert main(["check", str(site.path)]) == 2


def test_another_process_sees_each_change_by_its_revision(site):
    gateway = Site.open(site.path)
    site.enrol(Charger("a"))
    for priority in range(5):
        revision = gateway.revision()
        assert gateway.revision() == revision
        site.set_priority("a", priority)
        assert gateway.revision() != revision
        assert gateway.board("a").charger.priority == priority


def test_simultaneous_enrolments_are_all_kept(site):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: Site.open(site.path).enrol(Charger(f"b{n}")), range(20)))
    assert len(site.boards()) == 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda roster: roster.update(format=2), "upgrade lowtide"),
        (lambda roster: roster.pop("accounts"), "damaged"),
        (lambda roster: roster["boards"][0].update(password=""), "damaged"),
        (lambda roster: roster["boards"][0]["charger"].update(name="a\nuser b"), "damaged"),
        (lambda roster: roster["boards"].append(roster["boards"][0]), "damaged"),
    ],
)
def test_newer_or_damaged_roster_is_refused_and_left_alone(site, change, message):
    site.enrol(Charger("a"))
    path = site.path / "roster.json"
    roster = json.loads(path.read_text())
    change(roster)
    path.write_text(json.dumps(roster))
    with pytest.raises(InputError, match=message):
        site.enrol(Charger("b"))
    assert json.loads(path.read_text()) == roster


def test_boards_command_lists_revokes_ranks_and_forgets(site, capsys):
    board = site.enrol(Charger("bay-1", fallback_a=6))

    def boards(*words):
        return main(["boards", str(site.path), *words]), "".join(capsys.readouterr())

    assert boards("revoke", "bay-1")[0] == boards("priority", "bay-1", "-2")[0] == 0
    assert boards()[1].splitlines()[1].split() == ["bay-1", "revoked", "32", "6", "1", "-2", "-"]
    assert board.password not in boards("list")[1]
    assert boards("forget", "bay1") == (
        2,
        "lowtide: no board is named 'bay1': did you mean bay-1?\n",
    )
    assert boards("forget", "bay-1")[0] == 0
    assert site.boards() == []


def test_accounts_command_shows_a_password_only_once(site, capsys):
    assert main(["accounts", str(site.path), "add", "shelly", "--role", "meter"]) == 0
    password = site.accounts()[0].password
    assert password in capsys.readouterr().out
    main(["accounts", str(site.path)])
    listed = capsys.readouterr().out
    assert "house/power" in listed
    assert password not in listed
    assert main(["accounts", str(site.path), "revoke", "shelly"]) == 0
    assert site.accounts() == []


def test_stale_pid_file_never_signals_another_process(site):
    configuration = site.write_mosquitto()
    with subprocess.Popen(
        [sys.executable, "-c", "input()", configuration], stdin=subprocess.PIPE
    ) as other:
        for text in (str(other.pid), "junk", ""):
            (configuration.parent / "pid").write_text(text)
            site.enrol(Charger("a"))
        other.communicate(b"\n")
    assert other.returncode == 0
    passwords = (configuration.parent / "passwords").read_text()
    assert "\na:$7$" in passwords
    assert site.board("a").password not in passwords
