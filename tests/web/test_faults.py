"""Pages or a link to Home Assistant that fail raise an alert, and come back by themselves."""

import socket
import subprocess
from functools import partial

import httpx
import pytest

from lowtide_aggregator.frontends import keeper, startup
from lowtide_aggregator.frontends.home_assistant.publisher import Publisher
from lowtide_aggregator.frontends.web import server
from tests.support.brokers import free_port, loopback_site, wait_until
from tests.support.served import LOWTIDE, alerts, served, status


@pytest.fixture
def garage(make_garage, monkeypatch):
    monkeypatch.setattr(keeper, "FIRST_RETRY_S", 0.1)
    monkeypatch.setattr(keeper, "LONGEST_RETRY_S", 0.5)
    garage = make_garage(more="[home_assistant]\nenabled = true\n")
    garage.server.close()
    return garage


def stands(garage, report, kind):
    with garage.held():
        report()
    return kind in {alert.kind for alert in garage.gateway.view.alerts}


def test_pages_start_once_their_port_is_free(garage):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        startup.running(garage.gateway, garage.site.link, None, taken.getsockname()[1]) as report,
    ):
        port = taken.getsockname()[1]
        wait_until(lambda: stands(garage, report, "pages_down"))
        taken.close()
        wait_until(lambda: not stands(garage, report, "pages_down"))
        assert httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False).status_code == 200


@pytest.mark.parametrize(
    ("kind", "owner", "method"),
    [("pages_down", server._Server, "on_tick"), ("home_assistant_down", Publisher, "turn")],
)
def test_frontend_that_dies_raises_an_alert_and_comes_back(garage, kind, owner, method):
    with startup.running(garage.gateway, garage.site.link, None, free_port()) as report:
        is_down = partial(stands, garage, report, kind)
        assert not is_down()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, method, lambda *_: 1 / 0)
            wait_until(is_down)
        wait_until(lambda: not is_down())


def test_serve_controls_the_site_in_spite_of_a_bad_certificate(tmp_path):
    web = '[web]\nhttps = true\ncertificate = "gone.pem"\nkey = "gone.key"\n'
    site = loopback_site(tmp_path / "site", "[limit]\nkw = 9\n" + web)
    with served(site) as process:
        wait_until(lambda: "pages_down" in alerts(site))
        assert "certificate and key cannot be loaded" in str(status(site)["alerts"])
    assert process.returncode == 0 and "Traceback" not in (tmp_path / "serve.log").read_text()


@pytest.mark.parametrize("flag", ["--bind", "--web-port"])
def test_plainly_wrong_flag_is_refused_at_once(tmp_path, flag):
    site = loopback_site(tmp_path / "site")
    value = {"--bind": "127.0.0.300", "--web-port": str(site.config.broker.port)}[flag]
    command = [LOWTIDE, "serve", site.path, flag, value]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and flag in done.stderr
