"""Starts what people and other programs see of a gateway."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.frontends.home_assistant.publisher import publishing
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.server import serving
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import Site

log = logging.getLogger("lowtide")


@contextmanager
def running(
    gateway: Gateway, connect: Callable[..., Link], bind: str | None, web_port: int | None
) -> Iterator[None]:
    """`connect` is `Site.link` with the broker's address filled in."""
    with ExitStack() as exits:
        log.info("the pages are at %s/", exits.enter_context(serving(gateway, bind, web_port)))
        _check_password(gateway.site)
        if gateway.site.config.home_assistant.enabled:
            exits.enter_context(publishing(gateway, connect))
        yield


def _check_password(site: Site) -> None:
    try:
        if Credentials(site).stored().password is None:
            log.info("nobody can log in until you run `lowtide web %s password`", site.path)
    except LowtideError as error:  # Control matters more than the pages.
        log.warning("nobody can use the pages: %s", error)
