"""A slot's files as one signed piece, for one board. docs/protocol.md has the bytes."""

import hashlib
import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from lowtide_aggregator.flashing import firmware
from lowtide_aggregator.flashing.signing import SiteKey
from lowtide_common import updates


class Signed(NamedTuple):
    offer: bytes
    content: bytes
    digest: bytes

    def chunk(self, start: int) -> bytes:
        place = struct.pack(updates.CHUNK_FIELDS, start)
        return updates.CHUNK + place + self.content[start : start + updates.CHUNK_BYTES]


@dataclass(frozen=True)
class Bundle:
    """`wishes` are changes to the driver's, which the board makes once the update is kept."""

    name: str
    files: Mapping[str, bytes]
    wishes: Mapping[str, Any]
    key: SiteKey

    @property
    def digest(self) -> bytes:
        """The same for any two bundles that leave a board with the same files."""
        return hashlib.sha256(_packed({**self.files, "key": self.key.public})).digest()[:8]

    def slot(self, serial: int) -> dict[str, bytes]:
        """All that the board holds afterwards. It takes no later bundle without a higher serial."""
        fields = struct.pack(updates.ABOUT_FIELDS, serial, self.digest)
        about = updates.ABOUT + fields + firmware.version().encode()
        return {**self.files, "key": self.key.public, "about": about}

    def signed(self, serial: int) -> Signed:
        content = _packed(self.slot(serial) | {"trial": json.dumps(self.wishes).encode()})
        digest = hashlib.sha256(content).digest()
        header = struct.pack(updates.HEADER, serial, len(content), digest)
        return Signed(updates.OFFER + header + self.key.sign(self.name, header), content, digest)


def _packed(files: Mapping[str, bytes]) -> bytes:
    """A path that ends in a slash is a folder, and comes before what it holds."""
    parents = {str(parent) for name in files for parent in PurePosixPath(name).parents}
    entries = {f"{parent}/": b"" for parent in parents - {"."}} | dict(files)
    return b"".join(
        struct.pack(updates.FILE_FIELDS, len(name), len(content)) + name.encode() + content
        for name, content in sorted(entries.items())
    )
