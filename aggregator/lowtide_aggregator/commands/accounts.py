"""List, add or revoke the MQTT accounts of meters and home automation.

An account has one connection at a time, so give each device its own.
"""

import argparse

from lowtide_aggregator.site import Account, Site, rules
from lowtide_aggregator.site.listing import columns
from lowtide_aggregator.site.roster import ROLES


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")
    actions = parser.add_subparsers(dest="action", metavar="ACTION")
    actions.add_parser("list", help="show every account and its topics (the default)")
    add = actions.add_parser("add", help="add an account, and print its password once")
    revoke = actions.add_parser("revoke", help="disconnect an account and remove it")
    for action in (add, revoke):
        action.add_argument("name", metavar="NAME")
    add.add_argument("--role", required=True, choices=ROLES)
    add.add_argument(
        "--topic",
        action="append",
        default=[],
        help="an SoC topic or filter that a soc or home account may write; can be repeated",
    )


def run(args: argparse.Namespace) -> None:
    site = Site.open(args.site)
    if args.action == "add":
        _introduce(site, site.add_account(args.name, args.role, args.topic))
    elif args.action == "revoke":
        site.revoke_account(args.name)
        print(f"{args.name} is revoked.")
    else:
        rows = [(each.name, each.role, *_rights(site, each)) for each in site.accounts()]
        print(columns([("NAME", "ROLE", "READS", "WRITES"), *rows]) if rows else "No accounts yet.")


def _introduce(site: Site, account: Account) -> None:
    broker = site.config.broker
    reads, writes = _rights(site, account)
    rows = [
        ("user", account.name),
        ("password", account.password),
        ("host", broker.host or "this machine"),
        ("port", f"{broker.port} with TLS; the CA is {site.path / 'ca.pem'}"),
        *([("plain port", broker.plain_port)] if broker.plain_port else []),
        ("reads", reads),
        ("writes", writes),
    ]
    print(columns(rows))
    print("The password is not shown again. For a new one, revoke the account and add it again.")


def _rights(site: Site, account: Account) -> tuple[str, str]:
    access = rules.of_account(site.config, account)
    return ", ".join(access.reads) or "-", ", ".join(access.writes) or "-"
