"""Circuits in site.toml, the chargers on them, and the base peak that is assumed."""

import json
import re

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger, Circuit, Limit
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site, create
from tests.support.brokers import loopback_site


def meter(table, topic):
    return f'[{table}]\nkind = "mqtt"\ntopic = "{topic}"\nincludes_chargers = true\n'


CARPORT = '[circuit.carport]\nparent = "garage"\nkw = 3.7\n'
GARAGE = "[circuit.garage]\nphase_a = 20\n"
SETTINGS = "[limit]\nkw = 40\n" + CARPORT + GARAGE


def nested(levels):
    below = (f'[circuit.c{n}]\nkw = 9\nparent = "c{n - 1}"\n' for n in range(1, levels))
    return "[circuit.c0]\nkw = 9\n" + "".join(below)


def side_by_side(count):
    return "".join(f"[circuit.c{n}]\nkw = 9\n" for n in range(count))


def rewritten(site, text):
    site.settings_path.write_text(text)
    return Site.open(site.path)


def run(site, command, *words):
    return main([command, str(site.path), *map(str, words)])


@pytest.fixture
def site(tmp_path):
    return loopback_site(tmp_path / "site", SETTINGS)


def test_control_gets_the_circuits_parents_first(site):
    config = rewritten(site, SETTINGS + meter("circuit.garage.meter", "g")).config
    garage = Circuit("garage", None, 20, "", True, 0, 10)
    assert config.control_limit == Limit(
        40_000, circuits=(garage, Circuit("carport", 3700, None, "garage"))
    )
    assert config.counts_phases


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CARPORT, r'\[circuit.carport\]: parent is "garage": name another'),
        (CARPORT + GARAGE + 'parent = "carport"', "parent is .* carport under garage under carp"),
        (GARAGE + 'parent = "garage"', "that puts garage under garage"),
        ('[circuit."a b"]\nkw = 5', "circuit is named 'a b': use 1 to 32"),
        ("[circuit.none]\nkw = 5", "means no circuit"),
        ("[circuit.a]\nbase_peak_kw = 1", r"\[circuit.a\]: kw is missing: .* or a meter"),
        ("[circuit.a]\nkW = 1", r'\[circuit.a\]: unknown key "kW": did you mean kw'),
        ("[circuit.a]\nphase_a = 0", r"\[circuit.a\]: phase_a is 0: give a number from 1"),
        ("[circuit]\nkw = 5", r"such as \[circuit.garage\]"),
        ('[[circuit]]\nname = "a"', r"such as \[circuit.garage\]"),
        ('[circuit.a.meter]\nkind = "abacus"', r"\[circuit.a.meter\]: kind is"),
        (
            meter("meter", "m") + meter("circuit.a.meter", "m"),
            r'\[circuit.a.meter\]: topic is "m": \[meter\] uses it too',
        ),
        (
            "".join(
                f'[circuit.{name}.meter]\nkind = "sdm630"\nincludes_chargers = true\ndevice = "x"\n'
                for name in "ab"
            ),
            r'\[circuit.b.meter\]: device is "x": \[circuit.a.meter\] uses it too',
        ),
        pytest.param(nested(9), r"\[circuit.c8\]: parent .* at most 8 levels", id="deep"),
        pytest.param(side_by_side(1001), "given 1001 times: give at most 1000", id="many"),
    ],
)
def test_bad_circuit_is_refused_with_its_file_key_and_cure(tmp_path, text, message):
    (tmp_path / "site.toml").write_text("[limit]\nkw = 40\n" + text)
    with pytest.raises(InputError, match=f"site.toml.*{message}"):
        Site.open(tmp_path)


@pytest.mark.parametrize(("make", "count"), [(nested, 8), (side_by_side, 1000)])
def test_the_most_levels_and_circuits_are_taken(site, make, count):
    assert len(rewritten(site, make(count)).config.control_limit.circuits) == count


def test_meter_account_writes_every_meters_topic_and_no_other_account_does(site):
    site = rewritten(site, SETTINGS + meter("meter", "m") + meter("circuit.garage.meter", "g/w"))
    site.add_account("shelly", "meter")
    assert all(map(site.access()["shelly"].may_write, ("m", "g/w")))
    with pytest.raises(InputError, match="forge"):
        site.add_account("car", "soc", ["g/#"])


def test_fallbacks_must_fit_on_a_circuit_and_on_those_above_it(site):
    site.enrol(Charger("a", fallback_a=10, circuit="garage"))
    with pytest.raises(InputError, match=r"\[circuit.carport\].* 3.91 kW .* above kw = 3.7"):
        site.enrol(Charger("b", fallback_a=17, phases=(2,), circuit="carport"))
    with pytest.raises(InputError, match="on phase 1 of circuit garage, 21 A of fallback on 2"):
        site.enrol(Charger("b", fallback_a=11, circuit="carport"))
    site.enrol(Charger("b", fallback_a=11))
    assert run(site, "boards", "circuit", "b", "carport") == 2
    assert site.board("b").charger.circuit == ""


def test_board_moves_to_a_circuit_and_back_and_the_roster_is_then_as_released(site, capsys):
    site.enrol(Charger("a"))
    before = (site.path / "roster.json").read_text()
    assert not {"circuit", "neutral"} & json.loads(before)["boards"][0]["charger"].keys()
    assert run(site, "boards", "circuit", "a", "carport") == run(site, "boards") == 0
    assert re.search(r"CIRCUIT\na .* carport\n", capsys.readouterr().out)
    assert run(site, "boards", "circuit", "a", "none") == 0
    assert (site.path / "roster.json").read_text() == before
    assert run(rewritten(site, "[limit]\nkw = 9"), "boards") == 0
    assert "CIRCUIT" not in capsys.readouterr().out


def test_unknown_circuit_is_refused_until_the_board_is_moved(site, capsys):
    with pytest.raises(InputError, match="did you mean garage"):
        site.enrol(Charger("a", circuit="garag"))
    site.enrol(Charger("a", circuit="carport"))
    site.settings_path.write_text(site.settings_path.read_text().replace(CARPORT, ""))
    for words in (["check"], ["serve", "--web-port", 0]):
        assert run(site, *words) == 2
        assert "site.toml: board a is on circuit 'carport'" in capsys.readouterr().err
    assert run(site, "boards", "circuit", "a", "garage") == run(site, "check") == 0


def test_site_with_no_limit_of_its_own_needs_every_charger_on_a_limited_circuit(site):
    site.enrol(Charger("loose"))
    site = rewritten(site, GARAGE + meter("circuit.shed.meter", "s"))
    assert run(site, "check") == 2
    assert run(site, "boards", "circuit", "loose", "garage") == run(site, "check") == 0
    for circuit in ("", "shed"):
        with pytest.raises(InputError, match="on no circuit with a limit"):
            site.enrol(Charger("a", circuit=circuit))
    with pytest.raises(InputError, match="kw is missing"):
        rewritten(site, meter("circuit.shed.meter", "s"))


def test_invited_site_keeps_to_phases_only_under_a_circuit_that_limits_them(site, tmp_path, capsys):
    def invite(out, *flags):
        terms = ("--max-kw", 9, "--fallback-kw", 0, "--out", tmp_path / out)
        assert run(site, "boards", "invite", "annex", *terms, *flags) == 0
        return json.loads((tmp_path / out).read_text())["phases"]

    assert invite("first.json") == []
    assert run(site, "boards", "circuit", "annex", "carport") == 2
    assert "invite it again with --circuit carport" in capsys.readouterr().err
    assert invite("second.json", "--circuit", "carport") == invite("third.json") == [1, 2, 3]
    assert site.board("annex").charger.circuit == "carport"


@pytest.mark.parametrize(
    ("more", "base_peak"),
    [
        ("", (0, 0)),
        (meter("meter", "m"), (5000, 12.5)),
        ("base_peak_kw = 0\n" + meter("meter", "m"), (0, 12.5)),
        ("base_peak_kw = 2\nbase_peak_a = 0\n" + meter("meter", "m"), (2000, 0)),
    ],
)
def test_base_peak_is_half_of_a_metered_limit_unless_it_is_stated(site, more, base_peak):
    limit = rewritten(site, "[limit]\nkw = 10\nphase_a = 25\n" + more).config.control_limit
    assert (limit.base_peak_w, limit.base_peak_a) == base_peak


def test_new_site_that_gets_a_meter_keeps_room_for_its_base_load(tmp_path):
    site = create(tmp_path / "site", host="127.0.0.1")
    site = rewritten(site, site.settings_path.read_text() + meter("meter", "m"))
    site.enrol(Charger("a", fallback_a=16))
    with pytest.raises(InputError, match=r"3.7 kW \(assumed\).* or set base_peak_kw to the most"):
        site.enrol(Charger("b", fallback_a=6))


def test_assumed_base_peak_only_warns_of_boards_that_are_already_enrolled(site, capsys):
    site.enrol(Charger("a", fallback_a=32))
    site = rewritten(site, "[limit]\nkw = 10\n" + meter("meter", "m"))
    assert run(site, "check") == 0
    assert "Warning: [limit]: the fallbacks may not fit" in capsys.readouterr().out
    site.enrol(Charger("a", fallback_a=32, priority=1))
    assert run(rewritten(site, "[limit]\nkw = 7\n" + meter("meter", "m")), "check") == 2
