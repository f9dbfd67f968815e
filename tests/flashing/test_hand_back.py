import pytest

from lowtide_aggregator.flashing import handback
from lowtide_aggregator.flashing.chips import ESP32
from lowtide_hil.rig import Car, Limit
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.evse_controller import State
from lowtide_hil.rig.devices.openevse import OpenEvse
from tests.support.brokers import loopback_site, wait_until
from tests.support.emulated import emulated_board, flash, halted, quick_flash
from tests.support.sites import add_charging, in_process_rig


@pytest.fixture(autouse=True)
def no_wait(monkeypatch):
    monkeypatch.setattr(handback, "MAKE_ROOM_S", 0)


def hand_back(site, board, name="c1", *flags):
    return flash(site, board, name, "--hand-back", *flags)


def files(board):
    with halted(board) as remote:
        return remote.names()


@pytest.mark.parametrize("protocol", ["5.2.1", "4.0.1"])
def test_charger_works_as_before_and_stays_counted_until_a_board_is_flashed_again(site, protocol):
    charger = OpenEvse(20, protocol=protocol)
    with emulated_board(ESP32, charger) as board:
        board.plug(Car(50_000))
        assert quick_flash(site, board) == 0
        wait_until(lambda: (charger.state, charger.pilot_a) == (State.SLEEPING, 6))
        assert hand_back(site, board) == 0
        assert files(board) == []
        with board.lock:
            assert charger.advance(100) == 100 * 20 * 230
            charger.reboot()
            assert charger.advance(100) == 100 * 20 * 230
        entry = site.board("c1")
        assert (entry.revoked, entry.charger.fallback_a) == (True, 20)
        assert site.check_fallbacks()
        assert quick_flash(site, board) == 0
    assert (site.board("c1").revoked, site.board("c1").charger.fallback_a) == (False, 6)

    rig = in_process_rig(limit=Limit(7400))
    rig.add_board(entry.charger).cut_power()
    other = add_charging(rig, "other")
    rig.advance(120)
    assert other.draw_w == 12 * 230


def test_refusals_change_nothing_and_a_forgotten_charger_needs_no_room(tmp_path, board, capsys):
    site = loopback_site(tmp_path / "site", "[limit]\nkw = 5\n")
    assert hand_back(site, board) == 2
    assert "flash it first" in capsys.readouterr().err
    assert quick_flash(site, board) == 0
    wait_until(lambda: board.charger.heartbeat_s)
    before = site.boards()
    for where, words, message in [
        (site, "c1 --max-a 16", "installs nothing"),
        (site, "c2", "give that as --id"),
        (loopback_site(tmp_path / "other"), "c1", "of another site"),
        (site, "c1", "may draw 32 A at any time"),
    ]:
        assert hand_back(where, board, *words.split()) == 2
        assert message in capsys.readouterr().err
    assert (site.boards(), board.charger.heartbeat_s) == (before, 20)
    site.forget("c1")
    assert hand_back(site, board) == 0
    assert "Warning: the site keeps nothing for this charger" in capsys.readouterr().out
    assert (site.boards(), board.charger.heartbeat_s) == ([], 0)


def test_silent_controller_keeps_its_board_and_a_faulted_one_its_fault(site, board, capsys):
    assert quick_flash(site, board) == 0
    wait_until(lambda: board.charger.heartbeat_s)
    with board.lock:
        board.charger.power(False)
    assert hand_back(site, board) == 1
    assert "does not answer" in capsys.readouterr().err
    assert "main.py" in files(board) and not site.board("c1").revoked
    with board.lock:
        board.charger.welded = True
        board.charger.power(True)
    assert hand_back(site, board) == 0
    assert "still shows fault 08" in capsys.readouterr().out
    assert (board.charger.state, board.charger.heartbeat_s) == (State.STUCK_RELAY, 0)


def test_contact_is_counted_at_its_whole_current(site, capsys):
    with emulated_board(ESP32, Contact(16)) as board:
        flags = "--charger contact --max-a 16 --fallback-a 0"
        assert quick_flash(site, board, "c1", *flags.split()) == 0
        assert hand_back(site, board) == 0
    assert "enable input" in capsys.readouterr().out
    assert site.board("c1").charger.fallback_a == 16
