"""What a parent hands to a site below it. The site keeps it as parent.json."""

from pathlib import Path
from typing import Annotated

from pydantic import ConfigDict, Field

from lowtide_aggregator import files
from lowtide_aggregator.control.ratings import Grid
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.settings import Port, Text, Whole, must, parse
from lowtide_aggregator.site import certificates, machine, roster
from lowtide_common.rule import MAX_W

STORED = "parent.json"
MAX_DEPTH = 2  # Each level waits longer for answers than the one below, and shortens its leases.
_MAX_BYTES = 64 * 1024


def _is_authority(pem: str) -> bool:
    return pem.isascii() and certificates.is_signed_by(pem.encode(), pem.encode())


class Invitation(files.Versioned):
    """Its texts become words in Mosquitto's configuration, so each has a strict form."""

    model_config = ConfigDict(extra="ignore")

    name: Annotated[str, must(roster.NAME.fullmatch, "give a name")]  # At the parent.
    password: str = Field(pattern=r"^[A-Za-z0-9_]+$", repr=False)
    host: Annotated[Text, must(machine.is_host, "give an address")]
    port: Port
    ca_pem: Annotated[str, must(_is_authority, "give a certificate")] = Field(repr=False)
    slot_s: Whole = Field(ge=2, le=3600)
    depth: Whole = Field(ge=1, le=MAX_DEPTH)  # Levels above the site.
    fallback_w: Whole = Field(ge=0, le=MAX_W)
    # The parent counts the site evenly on these. Empty: only in total.
    phases: Annotated[
        tuple[int, ...], must(lambda each: len({1, 2, 3} & {*each}) == len(each), "give phases")
    ] = Field(strict=False, description="give phases")
    grid: Grid | None = None  # The parent's. An older parent does not say.


def save(path: Path, invitation: Invitation) -> None:
    files.write_json(path, invitation.model_dump())


def load(path: Path) -> Invitation:
    try:
        return parse(Invitation, files.read_json(path, _MAX_BYTES), path)
    except InputError as error:
        if str(error).endswith("upgrade lowtide"):
            raise
        cause = "missing" if not path.exists() else "not an invitation that can be read"
        raise InputError(
            f"{path} is {cause}: make one with `lowtide boards PARENT invite`, "
            "and take it in with `lowtide mosquitto SITE --join FILE`"
        ) from None
