"""Certificates that the site's authority issues after `init`: the broker's and the pages'."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from lowtide_aggregator import files
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import certificates, machine
from lowtide_aggregator.site.folder import Folder

BROWSER_DAYS = 397  # The longest life that every browser accepts.


def for_pages(site: Folder, hosts: Sequence[str] = ()) -> tuple[Path, Path]:
    """The files of a new certificate and key for browsers, for `hosts` and this machine."""
    _check(hosts)
    start = datetime.now(UTC) - timedelta(days=1)
    valid = (start, start + timedelta(days=BROWSER_DAYS))
    with _authority(site) as authority:
        pair = certificates.issue(authority, [*hosts, *machine.host_names()], valid)
    paths = (site.path / "web.pem", site.path / "web.key")
    with files.locked(site.path):
        for path, text in zip(paths, pair, strict=True):
            files.write(path, text)
    return paths


def broker_names(site: Folder) -> list[str]:
    site.broker_tls()  # It names any damage.
    return certificates.names(files.read(site.path / "gateway.pem"))


def missing_from_broker(site: Folder, hosts: Sequence[str] = ()) -> list[str]:
    """Of `hosts` and the address that devices are told to dial, those that would fail TLS."""
    with suppress(InputError):
        hosts = [site.broker_host(), *hosts]
    known = broker_names(site)
    return [host for host in dict.fromkeys(map(certificates.canonical, hosts)) if host not in known]


def complete_broker(site: Folder, hosts: Sequence[str] = ()) -> list[str]:
    """Issue the broker's certificate again with the names that it lacks, which are returned.

    It keeps its key and its old names, so every client that trusted it still does.
    """
    _check(hosts)
    path = site.path / "gateway.pem"
    with files.locked(site.path):
        if missing := missing_from_broker(site, hosts):
            with _authority(site) as authority:
                pem = certificates.reissue(authority, files.read(path), missing)
            files.write(path, pem)
            site.mosquitto.reload()
    return missing


def _check(hosts: Sequence[str]) -> None:
    for host in hosts:
        if not machine.is_host(host):
            raise InputError(f"{host[:80]!r} cannot be in a certificate: give a host or an address")


@contextmanager
def _authority(site: Folder) -> Iterator[certificates.Pair]:
    path = site.path / "ca.key"
    try:
        yield certificates.Pair(site.ca_pem, files.read(path).decode())
    except (ValueError, TypeError):
        raise files.damaged(path, "not the key of ca.pem") from None
