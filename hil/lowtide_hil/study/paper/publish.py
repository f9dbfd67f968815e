"""Run every experiment, and write one report with the paper's claims beside our figures."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.folder import write_files
from lowtide_hil.study.paper import constants, extensions, queues, valleys
from lowtide_hil.study.paper.cases import DAYS, Case, Feeder
from lowtide_hil.study.paper.findings import Finding
from lowtide_hil.study.paper.grid import grid_view
from lowtide_hil.study.paper.powerflow import Network
from lowtide_hil.study.report.page import ReportTable, Section, render

SUMMARY_VERSION = 1
LEAD = (
    "The Case Study of “On-line Decentralized Charging of Plug-In Electric Vehicles in Power "
    "Systems”, by Li, Cui, Negi, Franchetti and Ilić, run again on lowtide's NumPy model."
)
METHOD = (
    "Each experiment shows one day from noon to noon, with the paper's drivers and vehicle. The "
    "paper does not publish its base load, so its constants meet another day here than the one "
    "they were set for: {curve}, scaled to 1.3 kW a home.",
    "“Published” is Algorithm 1 with the paper's β and C. “Calibrated” has the constants that "
    "deliver 99.9% of the energy at the least variance. “Levelled” has the paper's β, and the C "
    "that fills the night to the optimum's level. Both were found with hindsight, on the day "
    f"shown. “Auto” has no constants, and has seen the {DAYS - 1} days before. “Forecast” knows "
    "every car in advance, and the base load to within 10%. “Optimum” knows everything. Click a "
    "name in a legend to show or hide its line.",
    "Gap closed is the share of the way from the variance of uncontrolled charging to that of the "
    "optimum, over the day shown. Starts are a mean for each car. Where two figures stand "
    "together, they are for 30% and 50% of the vehicles electric.",
)


def publish(
    cases: Sequence[Case],
    curve: Floats | None,
    curve_name: str,
    networks: Mapping[Feeder, Network],
    folder: Path,
) -> None:
    """`cases` are two for the small feeder, then two for the large one."""
    findings = []
    for finding in _findings(cases, curve, networks):
        print(f"Done: {finding.title}", file=sys.stderr)
        findings.append(finding)
    claims = [claim for finding in findings for claim in finding.claims]
    rows = [(each.paper, each.ours, "agree" if each.agree else "disagree") for each in claims]
    sections = [
        Section(
            "Claims and figures", [ReportTable(("The paper says", "We find", "Verdict"), rows, 3)]
        ),
        Section("Method", [METHOD[0].format(curve=curve_name), *METHOD[1:]]),
        *findings,
    ]
    summary = {
        "version": SUMMARY_VERSION,
        "curve": curve_name,
        "claims": [asdict(claim) for claim in claims],
        "figures": {name: each for found in findings for name, each in found.figures.items()},
    }
    texts = {
        "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
        "report.html": render("lowtide: the paper's case studies", LEAD, sections),
    }
    write_files(folder, texts)
    agreed = sum(claim.agree for claim in claims)
    print(f"Our figures agree with {agreed} of the paper's {len(claims)} claims.")
    print(f"Report: {folder / 'report.html'}")


def _findings(
    cases: Sequence[Case], curve: Floats | None, networks: Mapping[Feeder, Network]
) -> Iterator[Finding]:
    small = [valleys.valley_trial(case, curve) for case in cases[:2]]
    yield valleys.small_feeder(cases[:2], small)
    yield constants.priority_classes(cases[0], curve)
    yield constants.effect_of_beta(cases[0], small[0])
    large = [valleys.valley_trial(case, curve) for case in cases[2:]]
    yield valleys.large_feeder(cases[2:], large)
    yield queues.theorem_3(cases[0], small[0])
    yield extensions.solar(cases[0], curve)
    yield extensions.regulation(cases[0], curve, small[0])
    for feeder, trials in ((cases[0].feeder, small), (cases[2].feeder, large)):
        if feeder in networks:
            yield grid_view(feeder, networks[feeder], trials, curve)
