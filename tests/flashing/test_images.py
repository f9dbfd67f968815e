"""--image, as far as it goes without a board: esptool and the Pico's drive are stand-ins."""

import struct
import sys
from types import SimpleNamespace

import psutil
import pytest

from lowtide_aggregator.flashing import console, images
from tests.support.emulated import quick_flash

ESP32_IMAGE = b"\xe9".ljust(0x7000, b"\0") + b"\xaa\x50".ljust(0x9000, b"\0")


def uf2(family, blocks=2):
    words = (0x0A324655, 0x9E5D5157, 0x2000, 0x10000000, 256, 0, blocks, family)
    return struct.pack("<8I", *words).ljust(512, b"\0") * 2


def test_uf2_is_copied_to_the_boot_drive_before_the_flash(site, board, tmp_path, monkeypatch):
    drive, image = tmp_path / "RPI-RP2", tmp_path / "new.uf2"
    drive.mkdir()
    (drive / "INFO_UF2.TXT").write_text("UF2 Bootloader v3.0\nBoard-ID: RPI-RP2\n")
    image.write_bytes(uf2(0xE48BFF56))
    monkeypatch.setattr(psutil, "disk_partitions", lambda: [SimpleNamespace(mountpoint=drive)])
    assert quick_flash(site, board, "c1", "--image", str(image)) == 0
    assert (drive / "micropython.uf2").read_bytes() == image.read_bytes()


def test_bin_goes_to_esptool_which_erases_only_a_board_without_micropython(
    board, tmp_path, monkeypatch
):
    image, tool = tmp_path / "new.bin", tmp_path / "tool.py"
    image.write_bytes(ESP32_IMAGE)
    tool.write_text("import sys\nopen(sys.argv[0] + '.log', 'w').write(' '.join(sys.argv[1:]))")
    monkeypatch.setattr(images, "_esptool", lambda: [sys.executable, str(tool)])
    images.install(image, board.port, print)
    expected = f"--chip esp32 --port {board.port} --baud 460800 write_flash 0x1000 {image}"
    assert (tmp_path / "tool.py.log").read_text() == expected
    board.cut_power()
    monkeypatch.setattr(console, "PROMPT_WAITS_S", (0.1,))
    images.install(image, board.port, print)
    assert "write_flash --erase-all 0x1000" in (tmp_path / "tool.py.log").read_text()


@pytest.mark.parametrize(
    "content",
    [b"", b"<html>", uf2(0xE48BFF59), uf2(0xE48BFF56, blocks=3), b"\xe9".ljust(0x10000, b"\0")],
    ids=["empty", "page", "rp2350", "cut short", "app only"],
)
def test_wrong_image_is_refused(site, tmp_path, capsys, content):
    image = tmp_path / "image"
    image.write_bytes(content)
    port = SimpleNamespace(port=str(tmp_path / "none"))
    assert quick_flash(site, port, "c1", "--image", str(image)) == 2
    assert "is not a whole MicroPython image" in capsys.readouterr().err
