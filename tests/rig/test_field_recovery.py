"""Boards that find their own way back, on real MicroPython."""

import pytest

from lowtide_common.lease import LEASE_S
from lowtide_hil.rig import Car, Charger
from tests.support.sites import add_charging, advance_until, on_fallback


def test_radio_that_fails_at_boot_is_not_damage_and_is_tried_again(rig):
    board = add_charging(rig, "a")
    board.radio = "failing"
    board.cut_power()
    board.restore_power()
    rig.advance(20, step_s=4)
    assert "link down: RuntimeError" in board.console and "damaged" not in board.console
    board.radio = "sound"
    advance_until(rig, lambda: board.contactor_closed, 60, step_s=2)
    assert board.boots == 2


def test_radio_that_claims_to_be_joined_is_restarted(rig):
    board = add_charging(rig, "a", fallback_a=6)
    rig.advance(5)
    board.radio = "deaf"
    rig.advance(60, step_s=4)
    assert on_fallback(board)
    advance_until(rig, lambda: board.charger.offered_a == 32, 180, step_s=4)
    assert "restarting the radio" in board.console and board.boots == 1


def test_link_that_stays_down_restarts_the_board_once_its_car_draws_nothing(rig):
    board = add_charging(rig, "a", Car(2500), fallback_a=6)
    rig.advance(5)
    board.radio = "wedged"
    while board.charger.car.need_ws > 0:
        assert board.boots == 1
        rig.skip(60 if rig.now_s < 300 else 600)
        rig.settle()
    assert rig.now_s > 3600 + 600
    advance_until(rig, lambda: board.boots == 2 and not on_fallback(board), 30)


@pytest.mark.parametrize("before_s", range(1, 8))
def test_lease_that_ends_during_a_handshake_is_cut_in_time(rig, before_s):
    board = add_charging(rig, "a", fallback_a=6)
    rig.advance(10)
    ends_s = rig.coordinator.ledger.until_s
    assert ends_s > rig.now_s + LEASE_S - 10
    rig.kill_aggregator()
    rig.advance(ends_s - before_s - 2 - rig.now_s)
    board.handshake_s = 4
    board.restore_link()  # It hangs up, and the board dials again in a second or two.
    rig.advance(ends_s - rig.now_s)
    assert board.charger.offered_a == 6
    advance_until(rig, lambda: board.console.count("link up") == 2, 20)


def test_spark_on_the_buttons_wire_is_no_press(rig):
    board = rig.add_board(Charger("a"))
    for _ in range(10):
        board.glitch_button()
        rig.advance(1)
    board.wish()
    rig.advance(1)
    assert "wishes: {}" in board.console
    board.button_pressed = True
    rig.advance(1)
    board.wish()
    rig.advance(1)
    assert "wishes: {'now': True}" in board.console


def test_want_of_memory_is_not_called_damage(rig):
    board = rig.add_board(Charger("a"))
    board.cut_power()
    (board.flash / "slot1/lowtide_edge/soc/elm327.py").write_text("bytes(1 << 20)")
    board.restore_power()
    rig.advance(2)
    assert "settings.json is out of memory: MemoryError" in board.console
    assert "damaged" not in board.console and "self-test ok: a slot1/fallback" in board.console
