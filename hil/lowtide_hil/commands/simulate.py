"""Run a scenario on the NumPy model, and compare it with uncontrolled charging and the optimum."""

import argparse
import sys

from lowtide_hil.commands.input_flags import add_input_flags, input_files, read_inputs
from lowtide_hil.study.calibrate import needs_constants, with_constants
from lowtide_hil.study.outputs import prepare_folder, publish, sessions_to_trace
from lowtide_hil.study.policies import POLICIES, simulate


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser, POLICIES)
    parser.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")


def run(args: argparse.Namespace) -> None:
    scenario, options = read_inputs(args)
    folder = prepare_folder(args.out, input_files(args))
    if calibrated := needs_constants(options):
        print("Calibrating the constants of `paper` with hindsight", file=sys.stderr)
        options = with_constants(scenario, options)
    outcome = simulate(scenario, options, sessions_to_trace(scenario))
    publish(scenario, options, outcome, folder, engine="model", calibrated=calibrated)
