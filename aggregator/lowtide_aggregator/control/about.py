"""What a board says of the firmware that it runs."""

import re
import struct
from typing import NamedTuple

from lowtide_common import updates


class About(NamedTuple):
    serial: int
    digest: bytes
    version: str


def read_about(payload: bytes) -> About | None:
    version = payload[updates.ABOUT_BYTES :]
    if not (payload.startswith(updates.ABOUT) and re.fullmatch(rb"[\w.+!-]{1,40}", version)):
        return None
    serial, digest = struct.unpack_from(updates.ABOUT_FIELDS, payload, 2)
    return About(serial, digest, version.decode())
