"""The benchmarks at a small size, for what they count and not for what they time."""

import json

import pytest

from lowtide_aggregator.cli import main
from lowtide_aggregator.control.timing import Timing
from lowtide_hil.bench import faults, upkeep


def test_clearing_counts_every_bid_in_three_rounds(mosquitto_path, capsys):
    assert main(["bench", "clearing", "--boards", "100", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["rounds"] <= 3 < figures["bisection_rounds"]
    assert 1 <= figures["replies_per_board"] <= 1.5
    assert min(figures[name] for name in ("slot_s", "floor_s", "bisection_slot_s")) > 0


def test_slots_close_under_the_limit_with_silent_and_reconnecting_boards(mosquitto_path):
    figures = faults.measure(100, "mosquitto", Timing(renew_s=2, stagger_s=0), silence_s=0)
    assert figures["silent_missed"] >= figures["silent_boards"] == 5
    assert 0.9 * figures["budget_w"] < figures["peak_draw_w"] <= figures["budget_w"]


def test_upkeep_counts_traffic_both_ways_on_the_embedded_broker():
    figures = upkeep.measure(20, "embedded", True, Timing(300, renew_s=1, stagger_s=0))
    assert figures["down_bytes_per_board_day"] > figures["up_bytes_per_board_day"] > 86400


@pytest.mark.parametrize("boards", ["0", "1000000"])
def test_an_impossible_fleet_is_refused(boards, capsys):
    assert main(["bench", "clearing", "--boards", boards]) == 2
    assert "--boards" in capsys.readouterr().err


def test_without_mosquitto_the_cure_is_named(monkeypatch, capsys):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    assert main(["bench", "clearing"]) != 0
    assert "install" in capsys.readouterr().err
