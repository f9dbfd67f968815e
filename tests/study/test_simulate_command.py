import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from pytest import approx

from lowtide_aggregator.cli import main
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.spreadsheet import text_cell
from lowtide_hil.rig import Charger
from lowtide_hil.study import Options, simulate
from lowtide_hil.study.folder import write_files
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.outputs import publish, sessions_to_trace
from lowtide_hil.study.policies import POLICIES
from tests.support.brokers import loopback_site

SESSIONS = """charger,arrival,departure,kwh,max_kw
=2+3,2025-01-06T06:00:00Z,2025-01-06T20:00:00Z,14,7.2
"Åse, left",2025-01-06T01:00:00Z,2025-01-06T12:00:00Z,9.5,3.6
"""


@pytest.fixture
def command(tmp_path):
    rows = [f"2025-01-06T{hour:02}:00:00Z,{abs(hour - 10) * 2 - 3}" for hour in range(24)]
    (tmp_path / "base.csv").write_text("\n".join(["time,kw", *rows]))
    (tmp_path / "sessions.csv").write_text(SESSIONS, encoding="utf-8")

    def run(*flags, out=tmp_path / "out"):
        inputs = ["--base-load", tmp_path / "base.csv", "--sessions", tmp_path / "sessions.csv"]
        return main(["simulate", *map(str, [*inputs, "--out", out, *flags])])

    return run


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("policy", POLICIES)
def test_the_four_files_agree_with_each_other(command, tmp_path, capsys, policy):
    assert command("--policy", policy) == 0
    out = tmp_path / "out"
    load, sessions = read(out / "load.csv"), read(out / "sessions.csv")
    summary = json.loads((out / "summary.json").read_text())
    assert list(load[0]) == ["time", "base_kw", "ev_kw", "total_kw"]
    assert [row["time"] for row in load[:2]] == ["2025-01-06T00:00:00Z", "2025-01-06T00:15:00Z"]
    assert ",".join(sessions[0]) == "charger,arrival,departure,kwh,delivered_kwh,starts"
    assert [row["charger"] for row in sessions] == ["'=2+3", "Åse, left"]

    base, ev, total = np.array([list(row.values())[1:] for row in load], float).T
    assert len(total) == summary["slots"] == 96
    assert total == approx(base + ev)
    assert ev.sum() / 4 == approx(sum(float(row["delivered_kwh"]) for row in sessions), abs=0.01)
    assert ev.sum() / 4 == approx(23.5, abs=0.03)
    assert (summary["version"], summary["policy"]) == (1, policy)
    assert summary["peak_kw"] == approx(total.max(), abs=0.001)
    assert summary["variance_kw2"] == approx(total.var(), rel=1e-3)
    printed = capsys.readouterr().out
    assert "uncontrolled" in printed and str(out / "report.html") in printed


@pytest.mark.parametrize("given", [(), ("--beta", "0.1", "--offset", "30")])
def test_hindsight_is_declared_only_when_it_was_used(command, tmp_path, given):
    command("--policy", "paper", *given)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert summary["calibrated_with_hindsight"] == ("with hindsight" in page) == (not given)


@pytest.mark.parametrize(
    ("flags", "soc", "ready_by", "words"),
    [
        ("", "known", None, ["Every board read", "Every driver stated", "without SoC (model)"]),
        (
            "--soc none --departures unknown --ready-by mon-fri=07:00",
            "none",
            [420] * 5 + [None] * 2,
            ["No board read", "07:00 from Monday to Friday", "auto with SoC (model)"],
        ),
        ("--soc none --policy paper", "none", None, ["No board read", "with every SoC known"]),
    ],
)
def test_outputs_open_with_the_result_and_say_what_the_boards_knew(
    command, tmp_path, capsys, flags, soc, ready_by, words
):
    assert command(*flags.split()) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["soc"], summary["ready_by"]) == (soc, ready_by)
    assert summary["uncontrolled"]["sessions_short_over_2_kwh"] == 0
    printed = capsys.readouterr().out
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    opening = re.search("<p[^>]*>(.*)</p>", page)[1]
    assert opening == printed.splitlines()[0] and opening.startswith("The peak ")
    assert [each for each in words if each not in printed or each not in page] == []


@pytest.mark.parametrize("policy", ["optimum", "forecast"])
@pytest.mark.parametrize("flags", ["--soc none", "--ready-by 07:00 --departures unknown"])
def test_yardsticks_refuse_what_only_boards_can_be_told(command, tmp_path, capsys, policy, flags):
    assert command("--policy", policy, *flags.split()) == 2
    assert f"leave out {flags.split()[0]}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_times_are_written_in_the_sites_zone(command, tmp_path):
    command("--policy", "optimum", "--timezone", "Europe/Oslo")
    assert read(tmp_path / "out/load.csv")[0]["time"] == "2025-01-06T01:00:00+01:00"


def test_results_never_replace_an_input(command, tmp_path, capsys):
    assert command(out=tmp_path) == 2
    assert "would replace your" in capsys.readouterr().err
    assert (tmp_path / "sessions.csv").read_text(encoding="utf-8") == SESSIONS


@pytest.mark.parametrize("out", ["base.csv", "base.csv/below"])
def test_a_file_in_place_of_the_folder_is_refused(command, tmp_path, capsys, out):
    assert command(out=tmp_path / out) == 2
    assert "give --out another folder" in capsys.readouterr().err


def test_a_failed_write_leaves_the_earlier_results(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old"})
    write_text = Path.write_text

    def fill_up(path, text, **keywords):
        if text == "too much":
            raise OSError(28, "No space left on device")
        write_text(path, text, **keywords)

    monkeypatch.setattr(Path, "write_text", fill_up)
    with pytest.raises(LowtideError, match="No space left"):
        write_files(tmp_path, {"a": "new", "b": "too much"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("Bay 1-2", "Bay 1-2"),
        ("", ""),
        ("=1+1", "'=1+1"),
        ("-1 basement", "'-1 basement"),
        (" @home", "' @home"),
        ("\tx", "'\tx"),
        ("a;+1", "a;'+1"),
    ],
)
def test_no_cell_begins_like_a_formula(text, cell):
    assert text_cell(text) == cell


def test_report_draws_offline_and_shows_names_as_text(tmp_path, chromium_path):
    name = "<b>Bay</b> </script> & <i>1</i>"
    scenario = neighbourhood(6, 3, 7)
    sessions = tuple(replace(each, charger=name + each.charger) for each in scenario.sessions)
    scenario = replace(scenario, sessions=sessions, notes=(f"dropped a row of {name}",))
    options = Options("uncontrolled", limit_w=6000)
    outcome = simulate(scenario, options, sessions_to_trace(scenario))
    publish(scenario, options, outcome, tmp_path, engine="model", calibrated=False)

    url, requests, errors = (tmp_path / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium_path).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url, timeout=120_000)
        assert page.locator(".chart").count() == 7
        for chart in page.locator(".chart").all():
            chart.locator(".js-line").first.wait_for(state="attached")
        legend = page.locator(".chart").first.locator(".legendtext").all_text_contents()
        assert legend == ["base load", "optimum", "uncontrolled", "limit only", "limit"]
        assert page.locator("main b, main i").count() == 0
        for place in ("td", "figcaption", "p"):
            assert any(name in text for text in page.locator(place).all_text_contents())
    assert (requests, errors) == ([url], [])


def test_a_base_load_above_the_limit_is_pointed_out(command, capsys):
    assert command("--policy", "uncontrolled", "--limit-kw", "20") == 0
    assert "The base load alone passes the limit in 8 slots." in capsys.readouterr().out


def test_site_folder_gives_its_circuits_to_the_model(command, tmp_path, capsys):
    site = loopback_site(tmp_path / "site", "[limit]\nkw = 50\n[circuit.shed]\nphase_a = 10\n")
    assert command("--site", site.path) == 2
    assert "is not enrolled" in capsys.readouterr().err
    sessions = SESSIONS.replace("=2+3", "a").replace('"Åse, left"', "b")
    (tmp_path / "sessions.csv").write_text(sessions)
    for name in "ab":
        site.enrol(Charger(name, circuit="shed"))
    assert command("--site", site.path) == 0
    assert max(float(row["ev_kw"]) for row in read(tmp_path / "out/load.csv")) == 2.3
    assert json.loads((tmp_path / "out/summary.json").read_text())["energy_delivered"] > 0.999
