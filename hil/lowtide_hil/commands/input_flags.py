"""The flags that name a scenario and say how to run it. `hil` and `simulate` share them."""

import argparse
import sys
from collections.abc import Sequence

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs import read_scenario
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import Scenario


def add_input_flags(parser: argparse.ArgumentParser, policies: Sequence[str]) -> None:
    add = parser.add_argument
    add("--base-load", metavar="FILE", required=True, help="the load without cars")
    add("--sessions", metavar="FILE", required=True, help="the charging sessions")
    add("--policy", choices=policies, default="auto")
    add("--departures", choices=("known", "unknown"), default="known")
    add("--private", action="store_true", help="no board sends a plan")
    add("--limit-kw", metavar="X", type=float, help="the limit on total load")
    add("--beta", metavar="B", type=float)
    add("--offset", metavar="C", type=float)
    add("--charger-kw", metavar="X", type=float)
    add("--timezone", metavar="ZONE")
    add("--days", metavar="N", type=float)


def read_inputs(args: argparse.Namespace) -> tuple[Scenario, Options]:
    if (args.beta is None) != (args.offset is None):
        raise InputError("--beta and --offset belong together: give both or neither")
    scenario = read_scenario(
        args.base_load,
        args.sessions,
        timezone=args.timezone,
        charger_kw=args.charger_kw,
        days=args.days,
    )
    for note in scenario.notes:
        print(f"lowtide: {note}", file=sys.stderr)
    limit_w = None if args.limit_kw is None else round(args.limit_kw * 1000)
    known = args.departures == "known"
    return scenario, Options(args.policy, known, args.private, limit_w, args.beta, args.offset)
