import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.flashing import firmware
from lowtide_aggregator.flashing.chips import ESP32, PICO_W
from lowtide_hil.rig import Car
from lowtide_hil.rig.devices.contact import Contact
from tests.support.brokers import free_port, loopback_site, wait_until
from tests.support.emulated import emulated_board, flash, halted, quick_flash

LOWTIDE = str(Path(sys.executable).with_name("lowtide"))


@contextmanager
def running(*words, **options):
    with subprocess.Popen([LOWTIDE, *map(str, words)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def lowtide(*words):
    done = subprocess.run([LOWTIDE, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_init_emulate_flash_gives_a_board_that_joins_over_tls_and_charges(tmp_path):
    folder, log = tmp_path / "site", tmp_path / "emulate.log"
    lowtide("init", folder, "--host", "127.0.0.1", "--limit-kw", 5)
    toml = folder / "site.toml"
    toml.write_text(toml.read_text().replace("port = 8883", f"port = {free_port()}"))
    with (
        log.open("w") as errors,
        running("emulate", stdout=subprocess.PIPE, stderr=errors) as emulate,
        running("serve", folder, "--bind", "127.0.0.1", "--web-port", 0),
    ):
        said = lowtide("flash", folder, "--port", emulate.stdout.readline().strip(), "--id", "c1")
        assert "names no network" in said
        assert "Self-test ok" in said
        assert "OpenEVSE 8.2.3 answers" in said
        # Left alone the car takes 7.2 kW, and on fallback 1.4 kW. So this is a grant, and the
        # broker's only port takes nothing but TLS and a password.
        wait_until(lambda: "draws 4.8 kW" in log.read_text(), 90)
        children = psutil.Process(emulate.pid).children(recursive=True)
    assert children
    assert not any(child.is_running() for child in children)


def test_board_joins_with_its_own_password_and_no_secret_is_shown(site, board, capsys):
    site.set_wifi("Garasje \N{AUTOMOBILE}", "a 'quoted' \\ secret")
    with EmbeddedBroker.for_site(site):
        board.plug(Car(10_000))
        assert flash(site, board) == 0
        wait_until(lambda: "link up" in board.console)
    shown = "".join(capsys.readouterr()) + board.console
    assert "secret" not in shown
    assert site.board("c1").password not in shown
    with halted(board) as remote:
        remote.run("import json\nwifi = json.load(open('slot1/settings.json'))['wifi']")
        assert remote.value("wifi['ssid'].encode()").decode() == "Garasje \N{AUTOMOBILE}"
        assert remote.value("wifi['password']") == "a 'quoted' \\ secret"
        assert {"wifi", "broker", "soc"}.isdisjoint(json.loads(remote.read("slot1/fallback.json")))


def test_board_does_not_trust_another_sites_broker(site, board, tmp_path):
    other = loopback_site(tmp_path / "other")
    with EmbeddedBroker.for_site(other, port=site.config.broker.port):
        assert quick_flash(site, board) == 0
        wait_until(lambda: "link down" in board.console)
    assert "certificate" in board.console.lower()


@pytest.mark.parametrize("chip", [ESP32, PICO_W], ids=lambda chip: chip.key)
def test_board_gets_only_the_modules_it_uses_on_its_chips_own_pins(site, chip):
    with emulated_board(chip, Contact(16)) as board:
        flags = f"--charger contact --max-a 16 --plug-pin {chip.plug_pin} --soc elm327"
        board.plug(Car(10_000))
        assert quick_flash(site, board, "c1", *flags.split()) == 0
        adapter = board.wiring.adapter
        wait_until(lambda: "waiting, 0 A" in board.console and adapter.requests)
        with halted(board) as remote:
            listed = "sorted(os.listdir('slot1/lowtide_edge/{}'))"
            assert remote.value(listed.format("chargers")) == ["contact.mpy"]
            assert remote.value(listed.format("soc")) == ["elm327.mpy"]
            assert "loader.mpy" not in remote.value(listed.format(""))
    rating = site.board("c1").charger
    assert (rating.modulates, rating.max_a, rating.fallback_a) == (False, 16, 16)


def test_missing_charger_and_gateway_are_reported_and_another_program_is_kept(site, board, capsys):
    with halted(board) as remote:
        remote.write("main.py", b"print('blink')\n")
    assert flash(site, board, "c1", "--charger-pins", "27,26") == 0
    said = capsys.readouterr().out
    assert "Link: not up yet. The board keeps trying 127.0.0.1" in said
    assert "Charger: no answer yet. Connect pin 27 to the controller's RX" in said
    with halted(board) as remote:
        assert remote.read("main.old") == b"print('blink')\n"


def test_loader_compiles_to_under_900_bytes():
    name = "lowtide_edge/loader.py"
    assert len(firmware.compiled(firmware.sources()[name], name)) < 900
