"""Check a site's settings, certificates and fallbacks, without changing anything."""

import argparse

from lowtide_aggregator.frontends.web import tls
from lowtide_aggregator.site import Site, rules, warnings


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
    for warning in warnings.about(site):
        print(f"Warning: {warning}.")
    print(f"{site.path} is in order.")
