"""What a parent hands to a site below it. The site keeps it as parent.json."""

import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.settings import Table
from lowtide_aggregator.site import certificates, files, machine, roster
from lowtide_common.rule import MAX_W

STORED = "parent.json"
MAX_DEPTH = 2  # Each level waits longer for answers than the one below, and shortens its leases.
_MAX_BYTES = 64 * 1024


@dataclass(frozen=True)
class Invitation:
    name: str  # The site's name at the parent.
    password: str = field(repr=False)
    host: str
    port: int
    ca_pem: str = field(repr=False)
    slot_s: int
    depth: int  # Levels above the site.
    fallback_w: int
    phases: tuple[int, ...]  # The parent counts the site evenly on these. Empty: only in total.


def save(path: Path, invitation: Invitation) -> None:
    files.write_json(path, asdict(invitation))


def load(path: Path) -> Invitation:
    try:
        return _parse(Table(files.read_json(path, _MAX_BYTES), str(path)))
    except InputError as error:
        if str(error).endswith("upgrade lowtide"):
            raise
        cause = "missing" if not path.exists() else "not an invitation that can be read"
        raise InputError(
            f"{path} is {cause}: make one with `lowtide boards PARENT invite`, "
            "and take it in with `lowtide mosquitto SITE --join FILE`"
        ) from None


def _parse(table: Table) -> Invitation:
    ca_pem, phases = table.raw("ca_pem"), table.raw("phases")
    if not isinstance(ca_pem, str) or not ca_pem.isascii() or not isinstance(phases, list):
        raise InputError("a field has the wrong type")
    invitation = Invitation(
        name=table.text("name"),
        password=table.text("password"),
        host=table.text("host"),
        port=table.integer("port", low=1, high=65535),
        ca_pem=ca_pem,
        slot_s=table.integer("slot_s", low=2, high=3600),
        depth=table.integer("depth", low=1, high=MAX_DEPTH),
        fallback_w=table.integer("fallback_w", low=0, high=MAX_W),
        phases=tuple(phase for phase in (1, 2, 3) if phase in phases),
    )
    # These become words in Mosquitto's configuration.
    roster.check_name(invitation.name)
    if not (
        re.fullmatch(r"\w+", invitation.password, re.ASCII)
        and machine.is_host(invitation.host)
        and len(invitation.phases) == len(phases)
        and certificates.is_signed_by(ca_pem.encode(), ca_pem.encode())
    ):
        raise InputError("a field has the wrong form")
    return invitation
