"""Run a day of a built-in neighbourhood on emulated MicroPython boards."""

import argparse
from dataclasses import replace

import numpy as np

from lowtide_hil.commands.hil import POLICIES, run_on_rig
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.outputs import prepare_folder
from lowtide_hil.study.street import street

HOMES, CARS = 45, 24  # About 30% of the neighbourhood's cars, as in the paper.
NOTE = (
    "Before this day, the gateway had read a week of base load: the same made-up curve with 2% of "
    "noise. Real feeders are harder to foresee. Neither it nor any board had seen a car, so a "
    "board without a SoC had no past need to go by. The cars are made up too: they take 3.7, 7.4 "
    "or 11 kW, and every driver stated the true departure."
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", default="out/demo", help="default: %(default)s")
    parser.add_argument("--policy", choices=POLICIES, default="auto", help="default: %(default)s")
    live = "run the real gateway on a fast clock, and print a link to its dashboard"
    parser.add_argument("--live", action="store_true", help=live)


def run(args: argparse.Namespace) -> None:
    if args.live:
        from lowtide_hil.live import run_live  # Only this needs the web server.

        return run_live(args.policy)
    day = replace(street(HOMES, CARS), notes=(NOTE,))
    week_w = np.tile(day.base_w, 7) * np.random.default_rng(0).normal(1, 0.02, 7 * day.slots)
    folder = prepare_folder(args.out)
    run_on_rig(day, Options(args.policy), folder, earlier_base_w=week_w.astype(int).tolist())
