"""Starts what people and other programs see of a gateway."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.frontends.home_assistant.publisher import publishing
from lowtide_aggregator.frontends.keeper import Keeper
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.server import serving
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.mqtt.link import Link
from lowtide_aggregator.site import Site

_CURE = (
    "Charging goes on. The gateway tries again by itself, but reads site.toml only at its start."
)

log = logging.getLogger("lowtide")


@contextmanager
def running(
    gateway: Gateway, connect: Callable[..., Link], bind: str | None, web_port: int | None
) -> Iterator[Callable[[], None]]:
    """Yields a function for the control thread to call, which raises and ends their alerts.

    `connect` is like `Site.link`, and leads to Home Assistant's broker.
    """
    pages = Keeper("the pages", partial(_pages, gateway, bind, web_port))
    keepers = [("pages_down", "The pages are down", pages)]
    if gateway.site.config.home_assistant.enabled:
        home = Keeper("Home Assistant's link", partial(publishing, gateway, connect))
        keepers.append(("home_assistant_down", "Home Assistant gets no updates", home))

    def report() -> None:
        for kind, text, keeper in keepers:
            failure = keeper.failure
            gateway.set_trouble(kind, f"{text}: {failure}." if failure else "", _CURE)

    with ExitStack() as exits:
        for _, _, keeper in keepers:
            exits.enter_context(keeper)
        report()
        yield report


@contextmanager
def _pages(
    gateway: Gateway, bind: str | None, port: int | None, died: Callable[[BaseException], object]
) -> Iterator[None]:
    with serving(gateway, bind, port, died) as address:
        log.info("the pages are at %s/", address)
        _check_password(gateway.site)
        yield


def _check_password(site: Site) -> None:
    try:
        if Credentials(site).stored().password is None:
            log.info("nobody can log in until you run `lowtide web %s password`", site.path)
    except LowtideError as error:  # Control matters more than the pages.
        log.warning("nobody can use the pages: %s", error)
