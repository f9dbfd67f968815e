"""Who starts Mosquitto, and what happens when it dies, hangs or cannot start."""

import os
import signal
import socket
import ssl

import pytest

from lowtide_aggregator import files
from lowtide_aggregator.broker import supervisor
from lowtide_aggregator.broker.mosquitto import LOG_LINES_A_MINUTE, Mosquitto
from lowtide_aggregator.broker.supervisor import Supervisor
from lowtide_aggregator.errors import LowtideError
from tests.support.brokers import MANAGED, RawClient, loopback_site, wait_until

LIMIT = "[limit]\nkw = 9\n"


@pytest.fixture
def site(tmp_path, mosquitto_path, monkeypatch):
    monkeypatch.setattr(supervisor, "RETRY_S", 0)
    return loopback_site(tmp_path, MANAGED + LIMIT)


def answers(site):
    access, port = site.gateway_access(), site.config.broker.port
    return RawClient(port, access.username, access.password, ca_pem=site.ca_pem).accepted


def kill(site):
    process = site.mosquitto.running()
    process.kill()
    os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)


def test_restart_is_told_once_and_one_that_fails_names_its_cause(site):
    with Supervisor(site, None, None) as broker:
        assert broker.trouble(0) == ("", "")
        kill(site)
        with socket.create_server(("127.0.0.1", broker.port)):
            broker.turn(down_s=3)
            assert "Address already in use" in broker.trouble(3)[1]
        broker.turn(down_s=3)
        assert answers(site)
        assert [bool(broker.trouble(0)[0]) for _ in range(2)] == [True, False]
    assert site.mosquitto.running() is None


def test_mosquitto_that_hangs_is_replaced(site, monkeypatch):
    monkeypatch.setattr(supervisor, "HUNG_S", 0)
    with Supervisor(site, None, None) as broker:
        first = site.mosquitto.running()
        broker.turn(down_s=0)
        first.send_signal(signal.SIGSTOP)
        broker.turn(down_s=1)
        assert answers(site) and not first.is_running()


def test_full_disk_does_not_keep_mosquitto_from_starting_again(site, monkeypatch):
    def write(path, _text):
        raise LowtideError(f"{path} cannot be written: No space left on device")

    with Supervisor(site, None, None) as broker:
        monkeypatch.setattr(files, "write", write)
        kill(site)
        broker.turn(down_s=3)
        assert answers(site)


def test_mosquitto_that_was_started_by_hand_is_used_and_left_running(site):
    with Mosquitto.for_site(site) as theirs:
        with Supervisor(site, None, None) as broker:
            broker.turn(down_s=0)
            assert answers(site) and broker.trouble(0) == ("", "")
        assert theirs.alive


def test_site_that_runs_its_own_mosquitto_gets_files_and_no_process(tmp_path):
    site = loopback_site(tmp_path, 'kind = "mosquitto"\n' + LIMIT)
    with Supervisor(site, None, None) as broker:
        broker.turn(down_s=1000)
        assert site.mosquitto.is_current(site.config.broker, site.access())
        assert site.mosquitto.running() is None
        assert "Start Mosquitto" in broker.trouble(1000)[1]


def test_failures_of_clients_reach_the_log_but_cannot_fill_it(site, caplog):
    caplog.set_level("INFO", "lowtide")
    context = ssl.create_default_context(cadata=site.ca_pem)
    with Supervisor(site, None, None) as broker:
        for _ in range(5 * LOG_LINES_A_MINUTE):
            # A failure within the handshake is logged or not, by the timing of its first bytes.
            with socket.create_connection(("127.0.0.1", broker.port)) as plain:
                client = context.wrap_socket(plain, server_hostname="localhost")
            with client:
                os.write(client.fileno(), b"this is no TLS record")
        wait_until(lambda: "OpenSSL Error" in caplog.text)
    assert len(caplog.records) <= 2 * LOG_LINES_A_MINUTE
