import json
import os
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest
import serial

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.flashing import console, remote
from lowtide_hil.rig.live.storage import Storage
from lowtide_hil.rig.live.terminal import Terminal
from tests.support.emulated import emulated_board, halted, quick_flash


@pytest.fixture
def refused(site, capsys):
    """Flashes, checks that neither the site nor the board changed, and returns the message."""

    def refused(board, name="c1", flags=""):
        def state():
            flash = board.storage.path.read_bytes() if hasattr(board, "storage") else None
            return site.boards(), flash

        if hasattr(board, "storage"):
            with halted(board):  # By now it has formatted its flash.
                pass
        before = state()
        assert quick_flash(site, board, name, *flags.split()) == 2
        assert state() == before
        return capsys.readouterr().err

    return refused


def test_wrong_port_is_refused(refused, tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "does not exist" in refused(SimpleNamespace(port=str(tmp_path / "ttyUSB9")))
    assert "not a serial port" in refused(SimpleNamespace(port=str(tmp_path / "notes")))
    assert "not a serial port" in refused(SimpleNamespace(port=os.devnull))
    assert (tmp_path / "notes").read_text() == "mine"


def test_busy_port_is_refused(refused, board):
    with serial.Serial(board.port, exclusive=True):
        assert "is busy" in refused(SimpleNamespace(port=board.port))


def test_board_without_micropython_gets_instructions(refused, monkeypatch):
    monkeypatch.setattr(console, "PROMPT_WAITS_S", (0.1,))
    with closing(Terminal()) as silent:
        message = refused(SimpleNamespace(port=silent.path))
    assert f"--port {silent.path} write_flash 0x1000" in message
    assert f"--chip esp32c3 --port {silent.path} write_flash 0x0 " in message
    assert "BOOTSEL" in message


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"version": (1, 21, 0)}, "needs MicroPython 1.22 or later"),
        ({"mpy": 7}, "cannot load version 6"),
        ({"machine": "ESP32C6 module with ESP32C6"}, "use one of these"),
        ({"platform": "rp2", "machine": "Raspberry Pi Pico with RP2040"}, "download/RPI_PICO2_W/"),
        ({"machine": "Generic ESP32 module with ESP32"}, "which a board cannot reach"),
    ],
)
def test_unfit_board_is_refused(refused, board, monkeypatch, found, words):
    describe = remote.describe
    monkeypatch.setattr(remote, "describe", lambda port: replace(describe(port), **found))
    assert words in refused(board)


def test_real_board_is_refused_without_wifi(refused, site, board, monkeypatch):
    describe, machine = remote.describe, "Generic ESP32 module with ESP32"
    monkeypatch.setattr(remote, "describe", lambda port: replace(describe(port), machine=machine))
    toml = site.path / "site.toml"  # The address is reserved for examples, and is never dialled.
    toml.write_text(toml.read_text().replace('host = "127.0.0.1"', 'host = "192.0.2.1"'))
    monkeypatch.setattr(remote.Remote, "write", None)
    assert "wifi.toml names no network" in refused(board)


def test_bad_name_or_setting_is_refused_before_the_board_is_changed(refused, site, board):
    site.enrol(Charger("c0", fallback_a=20))
    for name, flags, words in [
        ("../x", "", "is not safe"),
        ("C0", "", "already named c0"),
        ("c1", "--fallback-a 16", "the fallbacks do not fit"),
        ("c1", "--fallback-a 3", "give 0 or at least 6"),
        ("c1", "--charger contact --max-a 10 --fallback-a 6", "give 0 or 10"),
        ("c1", "--soc-topic lowtide/call", "reaches into lowtide/"),
        ("c1", "--led-pin 6", "cannot use pin 6"),
    ]:
        assert words in refused(board, name, flags)


def test_default_fallback_is_zero_where_six_amps_do_not_fit(site, board, capsys):
    site.enrol(Charger("c0", fallback_a=30))
    assert quick_flash(site, board) == 0
    assert site.board("c1").charger.fallback_a == 0
    assert "does not charge while the gateway is away" in capsys.readouterr().out


def test_full_file_system_is_refused_but_a_spent_slot_counts_as_room(refused, site, tmp_path):
    with (
        closing(Storage(tmp_path / "flash.bin", 352 * 1024)) as storage,
        emulated_board(storage=storage) as board,
    ):
        with halted(board) as files:
            files.run("file = open('photo', 'wb')\nfor _ in range(240):\n file.write(bytes(1024))")
            files.run("file.close()")
        assert "file system is full" in refused(board)
        with halted(board) as files:
            files.remove("photo")
        for _ in range(3):
            assert quick_flash(site, board) == 0


def test_files_of_a_newer_lowtide_are_left_alone(refused, board):
    with halted(board) as files:
        files.write("memory.json", json.dumps({"version": 2}).encode())
    assert "memory.json on the board has version 2" in refused(board)
