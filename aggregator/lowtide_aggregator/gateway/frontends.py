"""Starts what people and other programs see of a gateway."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lowtide_aggregator.broker.link import Link
from lowtide_aggregator.gateway.gateway import Gateway


@contextmanager
def running(
    gateway: Gateway, connect: Callable[..., Link], bind: str | None, web_port: int | None
) -> Iterator[None]:
    """`connect` is `Site.link` with the broker's address filled in."""
    yield
