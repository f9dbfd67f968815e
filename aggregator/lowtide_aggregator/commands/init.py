"""Create a site folder.

It holds a commented site.toml, the site's certificate authority and its secrets, all readable by
their owner alone. An existing site is never overwritten.
"""

import argparse
import shlex
from typing import get_args

from lowtide_aggregator.site import grids, machine
from lowtide_aggregator.site.config import BrokerKind
from lowtide_aggregator.site.creation import CAUTIOUS_KW, create

_BROKERS = {
    "managed-mosquitto": "Its broker is Mosquitto, which `lowtide serve` starts and stops.",
    "mosquitto": "Its broker is a Mosquitto that you run yourself, as `lowtide mosquitto` says.",
    "embedded": "Its broker is the embedded one. `lowtide check` says how to move to Mosquitto.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="a new or empty folder")
    parser.add_argument("--host", help="the address that boards dial (default: this machine's)")
    parser.add_argument("--timezone", metavar="ZONE", help="default: this machine's")
    parser.add_argument(
        "--limit-kw", type=float, default=CAUTIOUS_KW, metavar="X", help="default: %(default)s"
    )
    parser.add_argument(
        "--grid", choices=grids.GRIDS, default=grids.USUAL, help="default: %(default)s"
    )
    parser.add_argument(
        "--broker",
        choices=get_args(BrokerKind),
        help="default: managed-mosquitto if Mosquitto is installed, or else embedded",
    )


def run(args: argparse.Namespace) -> None:
    broker: BrokerKind | None = args.broker
    if broker is None:
        broker = "managed-mosquitto" if machine.has_mosquitto() else "embedded"
    site = create(
        args.site,
        host=args.host,
        timezone=args.timezone,
        limit_kw=args.limit_kw,
        grid=args.grid,
        broker=broker,
    )
    config, folder = site.config, shlex.quote(args.site)
    print(f"Created {site.path}, with a limit of {config.limit.kw:g} kW and no meter.")
    print(f"Its time zone is {config.site.timezone}.")
    print(f"Its grid is {config.site.grid}, at {config.site.volts} V.")
    print(_BROKERS[broker])
    if config.broker.host:
        print(f"Boards will dial {config.broker.host}, so keep that address fixed.")
    else:
        print("This machine's address is not clear: set host under [broker] in site.toml.")
    print("Set the limit and the meter in site.toml, and the boards' network in wifi.toml. Then:")
    print(f"  lowtide check {folder}")
    print(f"  lowtide flash {folder} --port PORT --id NAME")
    print(f"  lowtide serve {folder}")
