"""List, revoke or forget a site's boards, or set their priority.

A running gateway follows each change without a restart.
"""

import argparse

from lowtide_aggregator.site import Site
from lowtide_aggregator.site.listing import columns


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")
    actions = parser.add_subparsers(dest="action", metavar="ACTION")
    actions.add_parser("list", help="show every board (the default)")
    revoke = actions.add_parser("revoke", help="lock a board out; its fallback stays counted")
    forget = actions.add_parser("forget", help="drop a board that no longer draws power here")
    priority = actions.add_parser("priority", help="set a board's priority; higher goes first")
    for action in (revoke, forget, priority):
        action.add_argument("name", metavar="NAME")
    priority.add_argument("priority", metavar="N", type=int)


def run(args: argparse.Namespace) -> None:
    site = Site.open(args.site)
    if args.action == "revoke":
        site.revoke(args.name)
        print(f"{args.name} is locked out. Its fallback stays counted until you forget it.")
    elif args.action == "forget":
        site.forget(args.name)
        print(f"{args.name} is forgotten. The limit no longer allows for its fallback.")
    elif args.action == "priority":
        site.set_priority(args.name, args.priority)
        print(f"{args.name} has priority {args.priority}.")
    else:
        _list(site)


def _list(site: Site) -> None:
    rows = [
        (
            board.name,
            "revoked" if board.revoked else "enrolled",
            board.charger.max_a,
            board.charger.fallback_a,
            ",".join(map(str, board.charger.phases)),
            board.charger.priority,
            board.soc_topic or "-",
        )
        for board in site.boards()
    ]
    heading = ("NAME", "STATE", "MAX_A", "FALLBACK_A", "PHASES", "PRIORITY", "SOC_TOPIC")
    print(columns([heading, *rows]) if rows else "No boards yet: `lowtide flash` enrols one.")
