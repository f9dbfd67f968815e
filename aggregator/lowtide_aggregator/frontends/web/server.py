"""The web server, on a thread of its own."""

import asyncio
import logging
import os
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import uvicorn

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.frontends.keeper import watched
from lowtide_aggregator.frontends.web import links, tls
from lowtide_aggregator.frontends.web.app import make_app
from lowtide_aggregator.frontends.web.context import Context
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.site import machine

MAX_CONNECTIONS = 200  # Well under the usual 1,024 descriptors, which control needs too.
_CERTIFICATE_TICKS = 36_000  # An hour of uvicorn's.
_STOP_S = 3

log = logging.getLogger("lowtide")


@contextmanager
def serving(
    gateway: Gateway,
    bind: str | None = None,
    port: int | None = None,
    died: Callable[[BaseException], object] | None = None,
) -> Iterator[str]:
    """Yields the pages' address. `bind` and `port` take the place of site.toml's."""
    site, web = gateway.site, gateway.site.config.web
    bind = "127.0.0.1" if bind == "localhost" else bind or web.bind
    with _listen(bind, web.port if port is None else port) as listener:
        address = links.address(site, bind, listener.getsockname()[1])
        config = uvicorn.Config(
            make_app(Context(gateway)),
            loop="asyncio",  # Another loop would not call the listener's `accept`.
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,  # A driver's link is a secret.
            server_header=False,
            proxy_headers=web.url is not None,
            backlog=128,
        )
        config.load()
        server = _Server(config)
        if web.https:
            config.ssl = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            hosts = [host for url in (web.url, address) if url and (host := urlsplit(url).hostname)]
            server.renew = partial(tls.load, config.ssl, site, hosts)
            server.renew()
        work = partial(server.run, [listener])
        thread = threading.Thread(target=watched, args=(work, died), name="web", daemon=True)
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join(_STOP_S)


class _Server(uvicorn.Server):
    renew: Callable[[], None] | None = None

    async def on_tick(self, counter: int) -> bool:
        if self.renew and counter % _CERTIFICATE_TICKS == 0:
            try:
                await asyncio.to_thread(self.renew)
            except (LowtideError, OSError) as error:
                log.warning("the pages keep their old certificate: %s", error)
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # No browser gets to hold up the gateway's stop.
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        self.force_exit = True
        await super().shutdown(sockets)


class _Listener(socket.socket):
    """uvicorn keeps a stuck client for ever. Here the oldest connection gives way to a new one."""

    _accepted: tuple[socket.socket, ...] = ()

    def accept(self) -> tuple[socket.socket, Any]:
        connection, address = super().accept()
        still_open = [each for each in self._accepted if each.fileno() >= 0]
        with suppress(OSError):
            if len(still_open) >= MAX_CONNECTIONS:
                still_open.pop(0).shutdown(socket.SHUT_RDWR)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._accepted = (*still_open, connection)
        return connection, address


def _listen(bind: str, port: int) -> socket.socket:
    if not machine.is_address(bind):
        raise InputError(f"--bind is {bind!r}: give an address of this machine, or 0.0.0.0")
    family = socket.AF_INET6 if ":" in bind else socket.AF_INET
    try:
        listener = socket.create_server((bind, port), family=family, dualstack_ipv6=bind == "::")
    except OSError as error:
        raise LowtideError(
            f"the pages cannot listen on {bind} port {port}: {os.strerror(error.errno or 0)}: "
            "stop the program that uses it, or give another with --web-port or under [web]"
        ) from None
    return _Listener(fileno=listener.detach())
