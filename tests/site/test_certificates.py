import shutil
import ssl
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.site import GATEWAY_NAME, create
from tests.conftest import require
from tests.support.brokers import loopback_site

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
