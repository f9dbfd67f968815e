import json
import stat

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site
from tests.support.brokers import loopback_site

MOSQUITTO = 'kind = "mosquitto"\n[limit]\nkw = 100\n'


@pytest.fixture
def parent(tmp_path):
    return loopback_site(tmp_path / "feeder").path


@pytest.fixture
def child(tmp_path):
    return loopback_site(tmp_path / "annex", MOSQUITTO).path


def invite(parent, *flags, name="annex", out="invitation.json"):
    file = parent.parent / out
    words = ["invite", name, "--max-kw", "50", "--fallback-kw", "4", "--out", str(file), *flags]
    return main(["boards", str(parent), *words])


def join(child, file="invitation.json"):
    return main(["mosquitto", str(child), "--join", str(child.parent / file)])


def edit(folder, old, new):
    path = folder / "site.toml"
    path.write_text(path.read_text().replace(old, new))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_both_ends_count_the_same_budget_and_site_toml_holds_no_secret(parent, child, capsys):
    assert invite(parent) == join(child) == join(child) == main(["check", str(child)]) == 0
    seat, terms = Site.open(parent).board("annex"), Site.open(child).config.parent
    assert seat.charger.is_site
    assert terms.fallback_w == seat.charger.fallback_w == 6 * 690
    assert seat.password not in (child / "site.toml").read_text() + capsys.readouterr().out
    for secret in (parent.parent / "invitation.json", child / "parent.json"):
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600


def test_without_its_section_a_site_runs_alone_again(parent, child):
    invite(parent), join(child)
    edit(child, "[parent]", "")
    assert "connection" not in Site.open(child).write_mosquitto().read_text()


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ('kind = "mosquitto"', "", 'needs "mosquitto"'),
        ("[limit]", "[site]\nslot_s = 300\n[limit]", "give 900"),
        (
            "[limit]",
            '[meter]\nkind = "mqtt"\ntopic = "parent/w"\nincludes_chargers = true\n[limit]',
            "outside parent/",
        ),
    ],
)
def test_settings_that_cannot_be_bridged_stop_a_join_and_a_start(
    parent, child, capsys, old, new, cure
):
    invite(parent)
    edit(child, old, new)
    before = contents(child)
    assert join(child) == 2
    assert contents(child) == before
    (child / "parent.json").write_bytes((parent.parent / "invitation.json").read_bytes())
    edit(child, "kw = 100", "kw = 100\n[parent]")
    assert main(["serve", str(child)]) == 2
    assert capsys.readouterr().err.count(cure) == 2


def test_fallbacks_above_the_budget_stop_a_join_an_enrolment_and_a_start(parent, child, capsys):
    invite(parent)
    alone = Site.open(child)
    alone.enrol(Charger("a", fallback_a=19))
    assert join(child) == 2
    alone.enrol(Charger("a", fallback_a=18))
    assert join(child) == 0
    with pytest.raises(InputError, match="above the parent's budget = 4.14 kW"):
        Site.open(child).enrol(Charger("b", fallback_a=6))
    alone.enrol(Charger("b", fallback_a=6))
    assert main(["serve", str(child)]) == 2
    assert capsys.readouterr().err.count("above the parent's budget") == 2


def test_under_a_phase_limit_the_budget_holds_on_each_phase(parent, child):
    invite(parent)
    edit(parent, "kw = 100", "phase_a = 100")
    assert main(["check", str(parent)]) == 2
    assert invite(parent, out="new.json") == join(child, "new.json") == 0
    assert main(["check", str(parent)]) == 0
    site = Site.open(child)
    site.enrol(Charger("a", fallback_a=6))
    site.enrol(Charger("b", fallback_a=6, phases=(2,)))
    with pytest.raises(InputError, match="on phase 1"):
        site.enrol(Charger("c", fallback_a=6))


@pytest.mark.parametrize(
    "flags",
    [
        ("--fallback-kw", "3"),
        ("--phases", "1"),
        ("--fallback-kw", "51"),
        ("--fallback-kw", "nan"),
        ("--max-kw", "inf"),
        ("--max-kw", "200", "--fallback-kw", "101"),
    ],
)
def test_an_invitation_that_could_break_the_limit_is_refused(parent, tmp_path, flags):
    invite(parent)
    before = contents(tmp_path)
    assert invite(parent, *flags, out="new.json") == invite(parent) == 2
    assert contents(tmp_path) == before


def test_a_site_and_a_board_cannot_take_each_others_name(parent):
    Site.open(parent).enrol(Charger("bay"))
    assert (invite(parent, name="bay"), invite(parent)) == (2, 0)
    with pytest.raises(InputError, match="already named"):
        Site.open(parent).enrol(Charger("annex"))


def test_a_tree_has_at_most_three_levels(parent, child, tmp_path):
    leaf = loopback_site(tmp_path / "leaf", MOSQUITTO).path
    assert invite(parent) == join(child) == invite(child, name="leaf", out="leaf.json") == 0
    assert join(child, "leaf.json") == 2  # Its own invitation.
    assert join(leaf, "leaf.json") == 0
    assert invite(leaf, out="deeper.json") == 2


@pytest.mark.parametrize(
    "change",
    [
        {"format": 2},
        {"password": "x\nlistener 1"},
        {"host": "a b"},
        {"name": "#"},
        {"ca_pem": "text"},
        {"phases": [4]},
        {"fallback_w": "4 kW"},
    ],
)
def test_a_damaged_invitation_changes_nothing(parent, child, tmp_path, change):
    invite(parent)
    file, before = tmp_path / "invitation.json", contents(child)
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    assert join(child) == join(child, "absent.json") == join(child, "annex") == 2
    assert contents(child) == before


@pytest.mark.parametrize("topic", ["parent/lowtide/call", "+/lowtide/up/annex", "parent/#"])
def test_no_account_reaches_the_parents_topics(child, topic):
    with pytest.raises(InputError, match="reaches into"):
        Site.open(child).add_account("cars", "soc", [topic])
