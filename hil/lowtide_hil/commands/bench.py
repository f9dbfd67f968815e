"""Measure clearing with many boards on a real broker."""

import argparse

from lowtide_aggregator.errors import LowtideError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", choices=["clearing"])


def run(args: argparse.Namespace) -> None:
    raise LowtideError("this benchmark is not written yet")
