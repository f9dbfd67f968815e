"""The `lowtide` command. Subcommands plug in through the `lowtide.commands` entry points."""

import argparse
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import entry_points, version
from types import FrameType

from lowtide_aggregator.errors import LowtideError


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    signal.signal(signal.SIGTERM, _terminate)
    try:
        args = _parser(words[0] if words else "").parse_args(words)
        return int(args.run(args) or 0)
    except LowtideError as error:
        print(f"lowtide: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("lowtide: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lowtide", description="Decentralized smart charging for electric cars."
    )
    parser.add_argument("--version", action="version", version=version("lowtide"))
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    commands = entry_points(group="lowtide.commands")
    # Importing every command would cost a Raspberry Pi seconds.
    for command in commands.select(name=chosen) or commands:
        module = command.load()
        summary = module.__doc__.splitlines()[0]
        subparser = subparsers.add_parser(command.name, help=summary, description=module.__doc__)
        module.configure(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def _terminate(number: int, _frame: FrameType | None) -> None:
    # Unwinding lets every `with` block stop the processes that it started.
    raise SystemExit(128 + number)
