"""Circuits, grids and the assumed base peak, as `lowtide flash` meets them."""

import json

import pytest

from lowtide_aggregator.control.ratings import Charger
from tests.support.brokers import loopback_site
from tests.support.emulated import halted, quick_flash
from tests.support.served import METER

LIMIT = "[limit]\nkw = 20\n"


def test_circuit_is_known_to_the_gateway_alone_and_outlasts_a_reflash(tmp_path, board, capsys):
    site = loopback_site(tmp_path / "site", LIMIT + "[circuit.garage]\nphase_a = 16\n")
    assert quick_flash(site, board, "c1", "--circuit", "garag") == 2
    assert "did you mean garage?" in capsys.readouterr().err
    assert quick_flash(site, board, "c1", "--circuit", "garage") == 0
    assert quick_flash(site, board, "c1", "--max-a", "16") == 0
    assert site.board("c1").charger.circuit == "garage"
    with halted(board) as remote:
        assert b"circuit" not in remote.read("slot2/settings.json")
    assert quick_flash(site, board, "c1", "--circuit", "none") == 0
    assert site.board("c1").charger.circuit == ""


@pytest.mark.parametrize(
    ("grid", "wrong", "step_w"), [("split-phase", "1,2,3", 240), ("no-neutral", "2", 230)]
)
def test_charger_is_on_two_lines_by_default(tmp_path, board, grid, wrong, step_w):
    site = loopback_site(tmp_path / "site", f'[site]\ngrid = "{grid}"\n' + LIMIT)
    assert quick_flash(site, board, "c1", "--phases", wrong) == 2
    assert quick_flash(site, board) == 0
    charger = site.board("c1").charger
    with halted(board) as remote:
        stored = json.loads(remote.read("slot1/settings.json"))
    assert (charger.phases, charger.step_w, stored["step_w"]) == ((1, 2), step_w, step_w)


def test_board_of_another_grid_can_be_put_right_with_a_lower_fallback(site, board):
    assert quick_flash(site, board, "c1", "--fallback-a", "10") == 0
    site.settings_path.write_text(site.settings_path.read_text() + '[site]\ngrid = "no-neutral"')
    assert quick_flash(site, board) == 2
    assert quick_flash(site, board, "c1", "--phases", "1,3", "--fallback-a", "6") == 0
    assert site.board("c1").charger == Charger("c1", 32, 6, (1, 3), neutral=False)


def test_default_fallback_leaves_half_of_a_metered_limit_free(tmp_path, board, capsys):
    site = loopback_site(tmp_path / "site", "[limit]\nkw = 7.4\n" + METER)
    assert quick_flash(site, board, "c1", "--phases", "1,2,3") == 0
    assert site.board("c1").charger.fallback_a == 0
    assert "or set base_peak_kw" in capsys.readouterr().out
    assert quick_flash(site, board, "c1", "--fallback-a", "6") == 2
