"""Install the firmware on a board, and enrol it in a site.

Flashing a board again keeps its password, its habits, and every setting that no flag changes. A
power cut at any point leaves the old firmware or the new one. The Wi-Fi comes from the site's
wifi.toml.
"""

import argparse
from contextlib import closing
from functools import partial
from pathlib import Path

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import flags, images, selftest
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.install import Installer
from lowtide_aggregator.site import Site

_TITLES = {"soc": "SoC source", "wishes": "the driver's wishes"}
_MOST_WATCH_S = 3600


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")
    parser.add_argument("--port", required=True, help="the board's console, such as /dev/ttyUSB0")
    parser.add_argument("--id", required=True, metavar="NAME", help="the board's name in the site")
    parser.add_argument(
        "--replace",
        action="store_true",
        help="give this board another name or site, or give it the name of another board",
    )
    parser.add_argument(
        "--image", type=Path, metavar="FILE", help="first install this MicroPython (.bin or .uf2)"
    )
    parser.add_argument(
        "--watch-s",
        type=int,
        default=25,
        metavar="S",
        help="the longest wait for news of the link (default: %(default)s)",
    )
    groups = {title: parser.add_argument_group(title) for title in ("charger", *_TITLES.values())}
    for flag in flags.FLAGS:
        groups[_TITLES.get(flag.section, "charger")].add_argument(
            flag.name, dest=flag.name, metavar=flag.metavar, help=flag.help
        )
    groups[_TITLES["wishes"]].add_argument(
        "--private", action=argparse.BooleanOptionalAction, help="send the gateway no plan"
    )
    groups[_TITLES["wishes"]].add_argument(
        "--guarantee",
        action=argparse.BooleanOptionalAction,
        help="without a SoC, always keep time to fill an empty battery by the ready time",
    )


def run(args: argparse.Namespace) -> None:
    changes = flags.read({name: text for name, text in vars(args).items() if text is not None})
    if args.private is not None:
        changes.wishes["private"] = args.private
    if args.guarantee is not None:
        changes.wishes["guarantee"] = args.guarantee or None
    if not 0 <= args.watch_s <= _MOST_WATCH_S:
        raise InputError(f"--watch-s is {args.watch_s}: give 0 to {_MOST_WATCH_S}")
    say = partial(print, flush=True)
    installer = Installer(Site.open(args.site), args.id, changes, say, replace=args.replace)
    if args.image:
        images.install(args.image, args.port, say)
    with closing(ConsolePort(args.port)) as console:
        installer.flash(console)
        if args.watch_s:
            say(*selftest.watch(console, args.watch_s, installer.address), sep="\n")
