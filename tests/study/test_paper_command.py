import json
from dataclasses import replace

import numpy as np
from pytest import approx

from lowtide_aggregator.cli import main
from lowtide_hil.commands import paper
from lowtide_hil.study import Options, simulate
from lowtide_hil.study.measures import measure
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.paper import cases
from lowtide_hil.study.paper.queues import settle

SHRINK = 40


def shrunk(case):
    """The same case with fewer homes and cars. β grows to keep the level for each home."""
    feeder = case.feeder
    small = replace(feeder, homes=feeder.homes // SHRINK, vehicles=feeder.vehicles // SHRINK)
    return replace(case, feeder=small, beta=round(case.beta * SHRINK, 6))


def test_every_experiment_is_reported_on_the_users_curve(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "CASES", [shrunk(case) for case in cases.CASES])
    monkeypatch.setattr(cases, "DAYS", 2)
    curve = tmp_path / "<homes>.csv"
    curve.write_text("hour,kw\n" + "".join(f"{h},{1 if h < 8 else 2.5}\n" for h in range(24)))
    assert main(["paper", "--base-load", str(curve), "--out", str(tmp_path / "out")]) == 0

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    figures = summary["figures"]
    for case in cases.CASES:
        assert {"published", "calibrated", "auto", "forecast", "optimum"} <= set(figures[case.name])
        assert figures[case.name]["calibrated"]["energy_delivered"] >= 0.999
    first = figures["37-bus at 30%"]["optimum"]
    assert first["peak_kw"] == approx(1890 // SHRINK * 1.3 * 2.5 / 2, rel=0.01)
    assert figures["With solar"]["optimum"]["variance_kw2"] != approx(first["variance_kw2"])
    hours = figures["Hours until full"]["published"]
    assert hours["high"] < hours["low"] - 2
    assert figures["Signal followed"]["optimum"] == approx(1, abs=0.1)
    by_beta = [row["energy_delivered"] for row in figures["Effect of β"].values()]
    assert (by_beta[0], by_beta[2]) == (1, 0)
    assert {claim["agree"] for claim in summary["claims"]} == {True, False}
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;homes&gt;.csv" in page and "disagree" in page


def test_a_curve_that_cannot_be_scaled_is_refused(tmp_path, capsys):
    curve = tmp_path / "net.csv"
    curve.write_text("hour,kw\n" + "".join(f"{h},{-3 if 8 < h < 18 else 1}\n" for h in range(24)))
    assert main(["paper", "--base-load", str(curve), "--out", str(tmp_path / "out")]) == 2
    assert "net.csv" in capsys.readouterr().err


def test_the_cases_have_the_papers_fleets():
    fleets = [round(case.share * case.feeder.vehicles) for case in cases.CASES]
    assert fleets == [1021, 1701, 1450, 2416]


def test_the_last_day_alone_is_the_last_day_of_the_whole_run():
    scenario, options = neighbourhood(20, 10, 2), Options("uncontrolled")
    alone = simulate(cases.last_day(scenario), options)
    assert alone.ev_w == approx(simulate(scenario, options).ev_w[96:])


def test_theorem_3_cost_nears_the_optimum_while_queues_grow_with_beta():
    day = neighbourhood(200, 100, 1)
    best_kw2 = measure(day, simulate(day, Options("optimum"))).variance_kw2
    settled = settle(day, np.array([0.006, 0.012, 0.024]), np.zeros(3), days=40)
    excess_kw2 = settled.variance_kw2 - best_kw2
    assert (excess_kw2[1:] < excess_kw2[:-1] / 2).all()
    assert settled.mean_queue_kwh[1:] / settled.mean_queue_kwh[:-1] == approx(2, rel=0.15)
