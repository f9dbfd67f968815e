"""Write Mosquitto's configuration, password and ACL files for a site.

From then on, enrolling and revoking rewrite the files and tell a running Mosquitto to read them.
"""

import argparse
import shlex

from lowtide_aggregator.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")


def run(args: argparse.Namespace) -> None:
    site = Site.open(args.site)
    site.broker_tls()
    configuration = site.write_mosquitto()
    print(f"Wrote mosquitto.conf, passwords and acl in {configuration.parent}.")
    print("Run Mosquitto 2.0 or later as the site's owner, or restart it if a port has changed:")
    print(f"  mosquitto -c {shlex.quote(str(configuration))}")
    if site.config.broker.kind != "mosquitto":
        print('Set kind = "mosquitto" under [broker] in site.toml, or serve starts its own broker.')
