"""The site's key, with which it signs what its boards may run."""

import hashlib
from pathlib import Path

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from lowtide_aggregator import files
from lowtide_common import updates

FILE = "signing.json"


class SiteKey:
    """RSA, because a board can verify that with one `pow`. A site that has no key gets one."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        bits = 8 * updates.KEY_BYTES
        self._key = self._stored() or rsa.generate_private_key(updates.EXPONENT, bits)

    @property
    def public(self) -> bytes:
        """The modulus, as a board keeps it."""
        return self._key.public_key().public_numbers().n.to_bytes(updates.KEY_BYTES)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.public).hexdigest()[:16]

    def save(self) -> None:
        """Before any board is given it. If another command has just made a key, this takes that."""
        with files.locked(self._path.parent):
            if stored := self._stored():
                self._key = stored
                return
            pem = self._key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
            files.write_json(self._path, {"key": pem.decode()})

    def sign(self, name: str, header: bytes) -> bytes:
        text = updates.SIGNED + name.encode() + b"\0" + header
        return self._key.sign(text, padding.PKCS1v15(), hashes.SHA256())

    def _stored(self) -> rsa.RSAPrivateKey | None:
        if not self._path.exists():
            return None
        pem = files.read_json(self._path, files.TOML_BYTES).get("key")
        try:
            key = serialization.load_pem_private_key(str(pem).encode(), None)
        except (ValueError, TypeError):
            key = None
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size != 8 * updates.KEY_BYTES:
            raise files.damaged(self._path, "it holds no signing key")
        return key
