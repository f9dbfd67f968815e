"""A site as `init` and `serve` alone leave it, seen by Mosquitto's own clients."""

import re
import shutil
import subprocess
from contextlib import closing

import psutil
import pytest

from lowtide_aggregator.broker.process import spare_port
from lowtide_aggregator.cli import main
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.site import Site, machine
from tests.conftest import require
from tests.support.brokers import RawClient, wait_until
from tests.support.served import broker_of, is_running, served

SOC_TOPIC = "teslamate/cars/1/battery_level"
HOST = "127.0.0.2"  # On loopback, and in no certificate by default.


def test_site_is_reached_as_printed_and_outlives_its_mosquitto(tmp_path, mosquitto_path, capsys):
    publisher = require(shutil.which("mosquitto_pub"), "mosquitto_pub")
    path = tmp_path / "the site"
    assert main(["init", str(path), "--host", HOST]) == 0
    text = (path / "site.toml").read_text().replace('bind = "0.0.0.0"', f'bind = "{HOST}"')
    (path / "site.toml").write_text(text.replace("8883", str(spare_port(HOST))))
    site = Site.open(path)

    def retained():
        try:
            client = RawClient(port, "bay", board.password, ca_pem=site.ca_pem, host=HOST)
        except OSError:
            return None
        with closing(client):
            return client.accepted and client.subscribe(SOC_TOPIC)

    board = site.enrol(Charger("bay"), SOC_TOPIC)
    capsys.readouterr()
    assert main(["accounts", str(path), "add", "car", "--role", "soc", "--topic", SOC_TOPIC]) == 0
    printed = dict(re.findall(r"(?m)^(\w+)  +(.*)", capsys.readouterr().out))
    port, authority = re.fullmatch(r"(\d+) with TLS; the CA is (.*)", printed["port"]).groups()
    login = ["-h", printed["host"], "-p", port, "-u", printed["user"], "-P", printed["password"]]
    with served(site) as process:
        for version, soc in (("311", "41.2345"), ("5", "42.3456")):
            message = ["-V", version, "-q", "1", "-r", "-t", SOC_TOPIC, "-m", soc]
            subprocess.run([publisher, *login, "--cafile", authority, *message], check=True)
            assert retained() == [(SOC_TOPIC, soc.encode())]

        first = broker_of(process)
        family = [first, *first.children()]
        first.kill()
        wait_until(lambda: not any(map(is_running, family)))
        wait_until(lambda: isinstance(retained(), list))
        family = psutil.Process(process.pid).children(recursive=True)
    assert process.returncode == 0
    wait_until(lambda: not any(map(is_running, family)))
    kept = [each for each in tmp_path.rglob("*") if each.is_file()]
    assert not any(b"42.3456" in each.read_bytes() for each in kept)


@pytest.mark.parametrize(
    ("version", "kind"),
    [(None, "embedded"), ("1.6.9", "embedded"), ("2.0.11", "managed-mosquitto")],
)
def test_init_chooses_mosquitto_where_it_will_do(tmp_path, monkeypatch, capsys, version, kind):
    program = tmp_path / "mosquitto"
    program.write_text(f"#!/bin/sh\necho mosquitto version {version}\nexit 3\n")
    program.chmod(0o700)
    monkeypatch.setattr(machine.shutil, "which", lambda *_, **__: version and str(program))
    assert main(["init", str(tmp_path / "site")]) == main(["check", str(tmp_path / "site")]) == 0
    assert Site.open(tmp_path / "site").config.broker.kind == kind
    step = 'install Mosquitto and set kind = "managed-mosquitto" under [broker]'
    assert (step in capsys.readouterr().out) == (kind == "embedded")
