"""Measure the real gateway and broker with many boards, each on its own connection.

Everything runs on this machine's loopback, in a temporary site.
"""

import argparse
import json

from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site.circuits import MAX_CIRCUITS
from lowtide_hil.bench import clearing, faults, upkeep
from lowtide_hil.bench.site import BROKERS

MAX_BOARDS = 25_000  # One address has some 28,000 ports to dial from.


def configure(parser: argparse.ArgumentParser) -> None:
    trials = parser.add_subparsers(dest="trial", required=True, metavar="TRIAL")
    for name, summary in (
        ("clearing", "time a slot by ladder, a slot by bisection, and the floor under both"),
        ("upkeep", "measure CPU and traffic over renewals, statuses, history and slots"),
        ("faults", "run slots with 5%% of the boards silent, and with all reconnecting at once"),
    ):
        trial = trials.add_parser(name, help=summary)
        trial.add_argument("--boards", type=int, default=1000, metavar="N", help="default: 1000")
        trial.add_argument("--broker", choices=BROKERS, default="mosquitto")
        trial.add_argument("--json", action="store_true", help="print one JSON object")
        if name == "clearing":
            text = "spread the boards over so many circuits, each with a limit per phase"
            trial.add_argument("--circuits", type=int, default=0, metavar="N", help=text)
        if name == "upkeep":
            trial.add_argument("--limit", action="store_true", help="give the site a limit")


def run(args: argparse.Namespace) -> None:
    if not 1 <= args.boards <= MAX_BOARDS:
        raise InputError(f"--boards is {args.boards}: give 1 to {MAX_BOARDS}")
    if args.trial == "clearing":
        if not 0 <= args.circuits <= (most := min(args.boards, MAX_CIRCUITS)):
            raise InputError(f"--circuits is {args.circuits}: give 0 to {most}")
        figures = clearing.measure(args.boards, args.broker, args.circuits)
    elif args.trial == "upkeep":
        figures = upkeep.measure(args.boards, args.broker, args.limit, Timing())
    else:
        figures = faults.measure(args.boards, args.broker, Timing(), faults.ON_FALLBACK_S)
    figures = {name: round(value, 5) for name, value in figures.items()}
    if args.json:
        print(json.dumps(figures))
    else:
        print("\n".join(f"{name:40}{value}" for name, value in figures.items()))
