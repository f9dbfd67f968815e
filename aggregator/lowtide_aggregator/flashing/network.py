"""The Wi-Fi that a board is given."""

import ipaddress
from typing import Any

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site

NONE_NEEDED = {"ssid": "emulated", "password": ""}


def wifi(site: Site, host: str, emulated: bool) -> dict[str, Any]:
    """Refuses a site whose broker, at `host`, a real board could not reach."""
    if not emulated and ipaddress.ip_address(host).is_loopback:
        raise InputError(
            f"{site.path / 'site.toml'} [broker]: host is {host}, which "
            "a board cannot reach: give the gateway's address on the boards' network"
        )
    if named := site.wifi():
        return {"ssid": named.name, "password": named.password}
    if not emulated:
        raise InputError(
            f"{site.path / 'wifi.toml'} names no network: give its name and password there"
        )
    return NONE_NEEDED
