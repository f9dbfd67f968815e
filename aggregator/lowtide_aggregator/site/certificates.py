"""The site's certificate authority and the certificates that it signs, all on P-256."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from lowtide_aggregator.site.machine import is_address

# A board has no clock: it boots in 2000 or 2021, and must still accept the gateway.
ALWAYS = (datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))


class Pair(NamedTuple):
    certificate_pem: str
    key_pem: str


def new_authority() -> Pair:
    key = ec.generate_private_key(ec.SECP256R1())
    # A browser that trusts two sites tells their authorities apart by name.
    name = _name(f"lowtide site {x509.random_serial_number() % 2**32:08x}")
    builder = _builder(name, name, key.public_key(), ALWAYS, is_authority=True)
    return Pair(_sign(builder, key), _key_pem(key))


def issue(authority: Pair, hosts: Sequence[str], valid: tuple[datetime, datetime]) -> Pair:
    """A server certificate for host names and addresses, with a new key."""
    key = ec.generate_private_key(ec.SECP256R1())
    return Pair(_for_server(authority, key.public_key(), hosts, valid), _key_pem(key))


def reissue(authority: Pair, certificate_pem: bytes, more_hosts: Sequence[str]) -> str:
    """A certificate for the same key and time, with more names."""
    old = x509.load_pem_x509_certificate(certificate_pem)
    valid = (old.not_valid_before_utc, old.not_valid_after_utc)
    return _for_server(authority, old.public_key(), [*names(certificate_pem), *more_hosts], valid)


def names(certificate_pem: bytes) -> list[str]:
    extensions = x509.load_pem_x509_certificate(certificate_pem).extensions
    found = (each.value for each in extensions)
    alternatives = next(
        (each for each in found if isinstance(each, x509.SubjectAlternativeName)), ()
    )
    return [canonical(str(name.value)) for name in alternatives]


def canonical(host: str) -> str:
    """One spelling for each host, as TLS compares them."""
    return str(ipaddress.ip_address(host.partition("%")[0])) if is_address(host) else host.lower()


def is_signed_by(certificate_pem: bytes, authority_pem: bytes) -> bool:
    try:
        authority = x509.load_pem_x509_certificate(authority_pem)
        x509.load_pem_x509_certificate(certificate_pem).verify_directly_issued_by(authority)
    except (ValueError, InvalidSignature):
        return False
    return True


def _for_server(
    authority: Pair,
    key: CertificatePublicKeyTypes,
    hosts: Sequence[str],
    valid: tuple[datetime, datetime],
) -> str:
    issuer = x509.load_pem_x509_certificate(authority.certificate_pem.encode())
    issuer_key = serialization.load_pem_private_key(authority.key_pem.encode(), None)
    if not isinstance(issuer_key, ec.EllipticCurvePrivateKey):
        raise ValueError("not an elliptic-curve key")
    if issuer_key.public_key() != issuer.public_key():
        raise ValueError("another authority's key")
    alternatives = [
        x509.IPAddress(ipaddress.ip_address(host)) if is_address(host) else x509.DNSName(host)
        for host in dict.fromkeys(map(canonical, hosts))
    ]
    builder = (
        _builder(_name(hosts[0][:64]), issuer.subject, key, valid, is_authority=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName(alternatives), critical=False)
    )
    return _sign(builder, issuer_key)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: CertificatePublicKeyTypes,
    valid: tuple[datetime, datetime],
    is_authority: bool,
) -> x509.CertificateBuilder:
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(valid[0])
        .not_valid_after(valid[1])
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
    )


def _sign(builder: x509.CertificateBuilder, signer: ec.EllipticCurvePrivateKey) -> str:
    signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    certificate = builder.add_extension(signed_by, critical=False).sign(signer, hashes.SHA256())
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def _key_pem(key: ec.EllipticCurvePrivateKey) -> str:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
