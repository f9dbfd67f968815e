"""The pages' certificate: the operator's own, or one from the site's authority."""

import ssl
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import Site, certificates

_RENEW = timedelta(days=30)


def load(context: ssl.SSLContext, site: Site, hosts: Sequence[str]) -> None:
    """Call it again to take up a renewed certificate. If it fails, the old one stays."""
    web = site.config.web
    pair = (web.certificate, web.key) if web.certificate and web.key else _own(site, hosts)
    check(site, *pair)
    context.load_cert_chain(*pair)


def check(site: Site, certificate: Path | str, key: Path | str) -> None:
    if problem := _problem(certificate, key):
        raise InputError(
            f"{site.path / 'site.toml'} [web]: certificate and key cannot be loaded "
            f"({problem}): give a PEM certificate and its key, without a passphrase"
        )


def _own(site: Site, hosts: Sequence[str]) -> tuple[Path, Path]:
    """The last one is kept while it serves, since browsers remember having accepted it."""
    pair = site.path / "web.pem", site.path / "web.key"
    if not _problem(*pair) and certificates.is_signed_by(
        pem := pair[0].read_bytes(), site.ca_pem.encode()
    ):
        certificate, now = x509.load_pem_x509_certificate(pem), datetime.now(UTC)
        in_date = certificate.not_valid_before_utc < now < certificate.not_valid_after_utc - _RENEW
        if in_date and set(map(certificates.canonical, hosts)) <= set(certificates.names(pem)):
            return pair
    return site.issue_web_certificate(hosts)


def _problem(certificate: Path | str, key: Path | str) -> str:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, "")
    except OSError as error:
        return str(error.strerror)
    return ""
