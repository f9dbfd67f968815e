"""--image, as far as it goes without a board: esptool and the Pico's drive are stand-ins."""

import struct
import sys
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from lowtide_aggregator.flashing import console, images
from lowtide_hil.rig.live.terminal import Terminal
from tests.support.emulated import quick_flash


def esp_image(chip_id, offset):
    loader = struct.pack("<B11xH", 0xE9, chip_id).ljust(0x8000 - offset, b"\xff")
    return loader + b"\xaa\x50".ljust(0x9000, b"\0")


def uf2(family, blocks=2):
    words = (0x0A324655, 0x9E5D5157, 0x2000, 0x10000000, 256, 0, blocks, family)
    return struct.pack("<8I", *words).ljust(512, b"\0") * 2


ABSOLUTE_BLOCK = uf2(0xE48BFF57)[:512]


@pytest.fixture(autouse=True)
def ports_never_vanish(monkeypatch):
    monkeypatch.setattr(images, "LEAVE_S", 0)


@pytest.fixture
def drives(tmp_path, monkeypatch):
    """One of each kind of Pico waits in its boot loader."""
    drives = [tmp_path / name for name in ("RPI-RP2", "RP2350")]
    for drive in drives:
        drive.mkdir()
        (drive / "INFO_UF2.TXT").write_text(f"UF2 Bootloader\nBoard-ID: {drive.name}\n")
    mounted = [SimpleNamespace(mountpoint=drive) for drive in drives]
    monkeypatch.setattr(psutil, "disk_partitions", lambda: mounted)
    return drives


@pytest.fixture
def esptool_log(tmp_path, monkeypatch):
    tool = tmp_path / "tool.py"
    tool.write_text("import sys\nopen(sys.argv[0] + '.log', 'w').write(' '.join(sys.argv[1:]))")
    monkeypatch.setattr(images, "_esptool", lambda: [sys.executable, str(tool)])
    return tmp_path / "tool.py.log"


def test_uf2_is_copied_to_the_boot_drive_before_the_flash(site, board, tmp_path, drives):
    image = tmp_path / "new.uf2"
    image.write_bytes(uf2(0xE48BFF56))
    assert quick_flash(site, board, "c1", "--image", str(image)) == 0
    assert (drives[0] / "micropython.uf2").read_bytes() == image.read_bytes()


@pytest.mark.parametrize("content", [ABSOLUTE_BLOCK + uf2(0xE48BFF59), uf2(0xE48BFF5A)], ids=len)
def test_uf2_of_a_pico_2_goes_to_its_own_drive(tmp_path, drives, content):
    image = tmp_path / "new.uf2"
    image.write_bytes(content)
    with closing(Terminal()) as port:
        images.install(image, port.path, print)
    assert [(drive / "micropython.uf2").exists() for drive in drives] == [False, True]


def test_esptool_spares_the_files_of_a_board_with_micropython(board, tmp_path, esptool_log):
    image = tmp_path / "new.bin"
    image.write_bytes(esp_image(0, 0x1000))
    images.install(image, board.port, print)
    expected = f"--chip esp32 --port {board.port} --baud 460800 write_flash 0x1000 {image}"
    assert esptool_log.read_text() == expected


@pytest.mark.parametrize(
    ("target", "chip_id", "offset"), [("esp32", 0, 0x1000), ("esp32s3", 9, 0), ("esp32c3", 5, 0)]
)
def test_blank_board_is_erased_and_written_at_its_chips_offset(
    tmp_path, esptool_log, monkeypatch, target, chip_id, offset
):
    image = tmp_path / "new.bin"
    image.write_bytes(esp_image(chip_id, offset))
    monkeypatch.setattr(console, "PROMPT_WAITS_S", (0.1,))
    with closing(Terminal()) as port:
        images.install(image, port.path, print)
    assert esptool_log.read_text() == (
        f"--chip {target} --port {port.path} --baud 460800 "
        f"write_flash --erase-all {offset:#x} {image}"
    )


WRONG = {
    "empty": b"",
    "page": b"<html>",
    "uf2 of an esp32-s3": uf2(0xC47E5767),
    "cut short": uf2(0xE48BFF56, blocks=3),
    "only the first block": ABSOLUTE_BLOCK,
    "app only": b"\xe9".ljust(0x10000, b"\0"),
    "esp32-c6": esp_image(13, 0),
}


@pytest.mark.parametrize("content", WRONG.values(), ids=WRONG)
def test_wrong_image_is_refused(site, tmp_path, capsys, content):
    image = tmp_path / "image"
    image.write_bytes(content)
    port = SimpleNamespace(port=str(tmp_path / "none"))
    assert quick_flash(site, port, "c1", "--image", str(image)) == 2
    assert "is not a whole MicroPython image" in capsys.readouterr().err
