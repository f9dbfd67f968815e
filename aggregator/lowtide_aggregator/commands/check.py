"""Check a site's settings, certificates and fallbacks, without changing anything."""

import argparse
from collections.abc import Iterator

from lowtide_aggregator.frontends.web import tls
from lowtide_aggregator.site import Site, rules


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", metavar="SITE", help="the site folder")


def run(args: argparse.Namespace) -> None:
    site = Site.open(args.site)
    site.broker_tls()
    site.access()
    site.wifi()
    web = site.config.web
    if web.certificate and web.key:
        tls.check(site, web.certificate, web.key)
    for account in site.accounts():
        rules.check_clear_of_meter(site.config, account)
    for line in site.check_fallbacks():
        print(f"Fallbacks fit: {line}.")
    for warning in _warnings(site):
        print(f"Warning: {warning}.")
    print(f"{site.path} is in order.")


def _warnings(site: Site) -> Iterator[str]:
    config, limit = site.config, site.config.limit
    if config.meter is None:
        yield "there is no [meter], so the chargers share [limit] as a fixed budget"
    elif limit.kw is None and limit.phase_a is None:
        yield "[limit] has neither kw nor phase_a, so nothing protects the fuse"
    elif any(board.charger.fallback_a for board in site.boards()):
        for key, bound, base in (
            ("base_peak_kw", limit.kw, limit.base_peak_kw),
            ("base_peak_a", limit.phase_a, limit.base_peak_a),
        ):
            if bound and not base:
                yield f"[limit] {key} is 0, so fallbacks leave no room for the base load"
    if config.meter_topics and all(account.role != "meter" for account in site.accounts()):
        yield "the meter cannot log in: run `lowtide accounts SITE add meter --role meter`"
    for board in site.boards():
        if board.charger.volts != config.site.volts:
            yield f"board {board.name} is enrolled at {board.charger.volts} V, unlike [site] volts"
    if config.broker.plain_port is not None:
        yield "passwords sent to [broker] plain_port cross the network in clear"
    if config.broker.kind == "mosquitto" and not site.mosquitto.is_current(
        config.broker, site.access()
    ):
        yield "Mosquitto's files are missing or out of date: run `lowtide mosquitto SITE`"
    if config.parent and config.parent.phases:
        for board in site.boards():
            if not set(board.charger.phases) <= set(config.parent.phases):
                yield f"board {board.name} gets no power: the parent does not count all its phases"
    if site.path.stat().st_mode & 0o077:
        yield "other users can enter the site folder: run `chmod 700 SITE`"
