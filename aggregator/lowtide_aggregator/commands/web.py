"""Manage who may use the pages: the operator's password, API tokens and drivers' links."""

import argparse

from lowtide_aggregator.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the folder that `lowtide init` made")


def run(args: argparse.Namespace) -> None:
    print(f"The pages are on port {Site.open(args.site).config.web.port}.")
