"""Write Mosquitto's configuration, password and ACL files for a site.

From then on, enrolling and revoking rewrite the files and tell a running Mosquitto to read them.
"""

import argparse
import shlex
from pathlib import Path

from lowtide_aggregator.site import Site, tree


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")
    parser.add_argument(
        "--join",
        metavar="FILE",
        type=Path,
        help="bridge to the parent that wrote this file with `lowtide boards PARENT invite`",
    )


def run(args: argparse.Namespace) -> None:
    site = tree.join(args.site, args.join) if args.join else Site.open(args.site)
    site.broker_tls()
    configuration = site.write_mosquitto()
    if parent := site.config.parent:
        print(
            f"This site is {parent.name} at {parent.host} port {parent.port}, "
            f"with a fallback budget of {parent.fallback_w / 1000:g} kW."
        )
    is_managed = site.config.broker.kind == "managed-mosquitto"
    if args.join:
        running = "the gateway" if is_managed else "Mosquitto and the gateway"
        print(f"Delete {args.join}, which holds a password. Restart {running}.")
    print(f"Wrote mosquitto.conf, passwords and acl in {configuration.parent}.")
    if is_managed:
        print("`lowtide serve` runs Mosquitto on them.")
        return
    print("Run Mosquitto 2.0 or later as the site's owner, or restart it if a port has changed:")
    print(f"  mosquitto -c {shlex.quote(str(configuration))}")
    if site.config.broker.kind == "embedded":
        print('Set kind = "mosquitto" under [broker] in site.toml, or serve starts its own broker.')
