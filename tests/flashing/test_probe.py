"""What `lowtide flash` learns of the charger and the ELM327, through a halted board."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from lowtide_aggregator.flashing import elm327, flags, remote, selftest, settings
from lowtide_aggregator.flashing.chips import ESP32, ESP32_C3, ESP32_S3, PICO_2_W
from lowtide_hil.rig import Car
from lowtide_hil.rig.devices.openevse import OpenEvse
from tests.support.brokers import wait_until
from tests.support.emulated import emulated_board, halted, quick_flash

CAR = {"need_wh": 20750, "battery_wh": 45000}  # 58.5%
LONG_IDS = {
    "--soc-setup": "ATAT1;ATST96;ATSP7;ATCP17;ATSHFC007B;ATFCSH17FC007B;ATCRA17FE007B;",
    "--soc-request": "22028C",
    "--soc-formula": "A/2.5",
}


def chosen(given):
    return settings.build("c1", ESP32, 230, {}, flags.read(given))


def probe(charger):
    with emulated_board(ESP32, charger) as board, halted(board) as files:
        return "\n".join(selftest.probe(files, chosen({})))


def test_sound_controller_gets_no_warning_and_is_only_read():
    charger = OpenEvse()
    charger.plug(Car(20000))
    assert probe(charger) == "Charger: OpenEVSE 8.2.3 answers, with RAPI 5.2.1."
    assert (charger.draw_w, charger.eeprom_writes) == (7200, 0)


@pytest.mark.parametrize("options", [{"has_heartbeat": False}, {"protocol": "4.0.1"}], ids=str)
def test_missing_heartbeat_is_a_warning(options):
    assert "Warning: this controller has no heartbeat" in probe(OpenEvse(**options))


def test_fault_timer_and_earlier_heartbeat_are_told():
    charger = OpenEvse()
    charger.receive(b"$SY 30 10\r")
    charger.set_timer(allows=True)
    charger.fault(0x08)
    said = probe(charger)
    assert "shows fault 08" in said and "timer is on" in said and "of 30 s and 10 A" in said


def test_adapter_is_asked_for_the_soc(board, monkeypatch):
    monkeypatch.setattr(elm327, "RESET_S", 0.2)
    board.plug(Car(**CAR))
    with halted(board) as files:
        for given, words in [
            ({"--soc": "elm327"}, "ELM327 v1.5 answers, and the car is at 58.4%"),
            (LONG_IDS, "the car is at 58.4%"),
            ({"--soc-header": "7E0"}, "015B gives no SoC (UNABLE TO CONNECT)"),
            ({"--soc-formula": "A"}, "015B gives no SoC (41 5B 95)"),
            ({"--soc-setup": "ATXYZ"}, "does not take ATXYZ"),
            ({"--soc-pins": "33,32"}, "no answer yet. Connect pin 33 to the adapter's RX"),
        ]:
            assert words in elm327.describe(files, chosen(given)["soc"])


def test_probe_says_to_the_adapter_what_the_firmware_will(site, board, monkeypatch, capsys):
    adapter, heard = board.wiring.adapter, []
    receive = adapter.receive
    monkeypatch.setattr(adapter, "receive", lambda data: (heard.append(data), receive(data)))
    board.plug(Car(**CAR))
    words = [word for pair in LONG_IDS.items() for word in pair]
    assert quick_flash(site, board, "c1", *words, "--soc-header", "FC007B") == 0
    assert "SoC source: ELM327 v1.5 answers, and the car is at" in capsys.readouterr().out
    wait_until(lambda: adapter.requests == 2)
    assert heard[: len(heard) // 2] == heard[len(heard) // 2 :]


@pytest.mark.parametrize(
    ("chip", "machine"),
    [
        (ESP32_S3, "Generic ESP32S3 module with ESP32S3"),
        (ESP32_C3, "ESP32C3 module with ESP32C3"),
        (PICO_2_W, "Raspberry Pi Pico 2 W with RP2350"),
    ],
    ids=lambda each: getattr(each, "key", ""),
)
def test_board_with_another_chips_name_is_flashed_for_that_chips_pins(
    site, monkeypatch, capsys, chip, machine
):
    describe, name = remote.describe, f"Emulated {machine}"
    monkeypatch.setattr(remote, "describe", lambda port: replace(describe(port), machine=name))
    with emulated_board(chip) as board:
        assert quick_flash(site, board) == 0
        wait_until(lambda: board.charger.heartbeat_s)
    assert "OpenEVSE 8.2.3 answers" in capsys.readouterr().out
    assert site.board("c1").settings["chip"] == chip.key


@pytest.mark.parametrize("subject", ["[0] slot1/settings.json", "the firmware"])
def test_self_test_that_runs_out_of_memory_fails_as_that(subject):
    line = f"{subject} is out of memory: MemoryError(). Run lowtide flash again."
    with pytest.raises(selftest.SelfTestFailed, match="ran out of memory"):
        selftest.await_boot(SimpleNamespace(lines=lambda _: [line]), "c1", "slot1")
