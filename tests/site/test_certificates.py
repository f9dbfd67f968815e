import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.cli import main
from lowtide_aggregator.site import GATEWAY_NAME, Site, create, issuing
from tests.conftest import require
from tests.support.brokers import BROKERS, RawClient, broker_class, loopback_site, wait_until

BOARD = """
import socket, ssl, sys
for authority, name in zip(sys.argv[2::2], sys.argv[3::2]):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=open(authority, "rb").read())
    plain = socket.socket()
    plain.connect(socket.getaddrinfo("127.0.0.1", int(sys.argv[1]))[0][-1])
    try:
        context.wrap_socket(plain, server_hostname=name)
        print("verified")
    except (OSError, ValueError):
        print("refused")
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return loopback_site(tmp_path_factory.mktemp("certificates"))


def shake_hands(server_context, ca_pem, name):
    context = ssl.create_default_context(cadata=ca_pem)
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN  # As in 3.13.
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = context.wrap_bio(down, up, server_hostname=name)
    for side in (client, server_context.wrap_bio(up, down, server_side=True)):
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
    return client.getpeercert()


def test_micropython_verifies_this_gateway_and_no_other(site, tmp_path):
    micropython = require(
        shutil.which("micropython", path=Path(sys.executable).parent)
        or shutil.which("micropython"),
        "MicroPython",
    )
    ours, theirs = tmp_path / "ours.der", tmp_path / "theirs.der"
    ours.write_bytes(site.ca_der)
    theirs.write_bytes(create(tmp_path / "other").ca_der)
    attempts = [ours, GATEWAY_NAME, theirs, GATEWAY_NAME, ours, "another-name"]
    script = tmp_path / "board.py"
    script.write_text(BOARD)
    with EmbeddedBroker.for_site(site, port=0) as broker:
        said = subprocess.check_output([micropython, script, str(broker.port), *attempts])
    assert said.split() == [b"verified", b"refused", b"refused"]


@pytest.mark.parametrize("name", [GATEWAY_NAME, "localhost", "127.0.0.1"])
def test_strict_client_accepts_the_gateway(site, name):
    assert shake_hands(site.broker_tls(), site.ca_pem, name)


@pytest.mark.parametrize("name", ["ca.pem", "gateway.pem"])
def test_certificate_is_valid_on_a_board_whose_clock_was_never_set(site, name):
    certificate = x509.load_pem_x509_certificate((site.path / name).read_bytes())
    assert certificate.not_valid_before_utc.year < 2000
    assert certificate.not_valid_after_utc.year > 2200


def test_browser_certificate_is_short_lived_and_has_the_given_names(site):
    paths = site.issue_web_certificate(["garage.test", "192.168.1.10"])
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(*paths)
    assert shake_hands(server, site.ca_pem, "garage.test")
    assert shake_hands(server, site.ca_pem, "192.168.1.10")
    certificate = x509.load_pem_x509_certificate(paths[0].read_bytes())
    assert certificate.not_valid_before_utc < datetime.now(UTC)
    assert certificate.not_valid_after_utc - certificate.not_valid_before_utc < timedelta(days=398)


@pytest.mark.parametrize("host", ["192.168.1.10", "Garage.test", "FD00:0::1"])
def test_new_site_has_a_certificate_for_its_address(tmp_path, host):
    site = create(tmp_path, host=host)
    assert shake_hands(site.broker_tls(), site.ca_pem, host)
    assert issuing.complete_broker(site) == []


def moved(site, host):
    text = site.settings_path.read_text()
    site.settings_path.write_text(text.replace('host = "127.0.0.1"', f'host = "{host}"'))
    return Site.open(site.path)


def verifies(site, name):
    context = ssl.create_default_context(cadata=site.ca_pem)
    with socket.create_connection(("127.0.0.1", site.config.broker.port)) as plain:
        try:
            context.wrap_socket(plain, server_hostname=name).close()
        except ssl.SSLCertVerificationError:
            return False
    return True


@pytest.mark.parametrize("kind", BROKERS)
def test_running_broker_takes_up_the_address_that_accounts_add_prints(
    tmp_path, request, capsys, kind
):
    site = moved(loopback_site(tmp_path), "192.168.1.20")
    keys = {path: path.read_bytes() for path in (*tmp_path.glob("*.key"), tmp_path / "ca.pem")}
    with broker_class(kind, request).for_site(site):
        access = site.gateway_access()
        client = RawClient(
            site.config.broker.port, access.username, access.password, ca_pem=site.ca_pem
        )
        assert not verifies(site, "192.168.1.20")
        assert main(["check", str(tmp_path)]) == 0
        assert "does not name 192.168.1.20" in capsys.readouterr().out
        assert main(["accounts", str(tmp_path), "add", "operator", "--role", "grid"]) == 0
        assert "192.168.1.20" in capsys.readouterr().out
        wait_until(lambda: verifies(site, "192.168.1.20"))
        assert main(["accounts", str(tmp_path), "certificate", "garage.test"]) == 0
        wait_until(lambda: verifies(site, "garage.test"))
        assert all(verifies(site, name) for name in (GATEWAY_NAME, "127.0.0.1", "192.168.1.20"))
        assert client.received() == []
    assert {path: path.read_bytes() for path in keys} == keys


def test_certificate_stays_when_a_name_or_the_authoritys_key_is_wrong(tmp_path, capsys):
    site = moved(loopback_site(tmp_path / "site"), "192.168.1.20")
    before, accounts = (site.path / "gateway.pem").read_bytes(), ["accounts", str(site.path)]
    assert main([*accounts, "certificate", "a b"]) == 2
    shutil.copy(create(tmp_path / "other").path / "ca.key", site.path)
    assert main([*accounts, "certificate"]) == 2
    assert main([*accounts, "add", "operator", "--role", "grid"]) == 0
    said = capsys.readouterr()
    assert site.accounts()[0].password in said.out and said.err.count("ca.key is damaged") == 2
    assert (site.path / "gateway.pem").read_bytes() == before
