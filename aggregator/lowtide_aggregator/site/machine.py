"""What this machine says about itself. Nothing here opens a socket."""

import ipaddress
import os
import re
import shutil
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import psutil  # type: ignore[import-untyped, unused-ignore]

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.settings import Text, must

_HOST_NAME = re.compile(r"(?![0-9.]+$)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*")


def is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def is_host(text: str) -> bool:
    """Whether `text` is a name or an address that a client could dial."""
    if is_address(text):
        return not ipaddress.ip_address(text).is_unspecified
    return len(text) <= 253 and bool(_HOST_NAME.fullmatch(text))


Host = Annotated[Text, must(is_host, 'give the address to dial, such as "192.168.1.10"')]


def is_timezone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def host_names() -> list[str]:
    name = socket.gethostname()
    own = [name, name.partition(".")[0] + ".local"] if is_host(name) else []
    return ["localhost", "127.0.0.1", *own]


def lan_address() -> str | None:
    """The IPv4 address on the default route or, without one, the only address there is."""
    running = {name for name, state in psutil.net_if_stats().items() if state.isup}
    found = [
        (interface, str(each.address))
        for interface, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if interface in running
        and each.family == socket.AF_INET
        and not each.address.startswith(("127.", "169.254."))
    ]
    with suppress(OSError):
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()]
        for default in (route[0] for route in routes if route[1] == "00000000"):
            for interface, address in found:
                if interface == default:
                    return address
    return found[0][1] if len(found) == 1 else None


def timezone() -> str:
    linked = os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    return next(filter(is_timezone, (os.environ.get("TZ", "").lstrip(":"), linked)), "UTC")


def find_mosquitto() -> str:
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    program = shutil.which("mosquitto", path=search)
    if program is None:
        raise LowtideError("Mosquitto is not installed: install it, as with apt install mosquitto")
    return program


def has_mosquitto() -> bool:
    """Whether Mosquitto 2.0 or later is installed."""
    try:
        usage = subprocess.run([find_mosquitto(), "-h"], capture_output=True, timeout=30).stdout
    except (LowtideError, OSError, subprocess.TimeoutExpired):
        return False
    found = re.search(rb"version (\d+)", usage)
    return found is not None and int(found[1]) >= 2
