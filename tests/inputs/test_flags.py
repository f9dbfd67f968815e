import argparse

import pytest

from lowtide_aggregator.errors import InputError
from lowtide_hil.commands.input_flags import add_input_flags, read_inputs
from lowtide_hil.study.outcome import Options
from tests.support.input_files import LOAD, SESSIONS, write


def run(folder, flags, sessions=SESSIONS):
    parser = argparse.ArgumentParser()
    add_input_flags(parser, ["auto", "paper"])
    files = ["--base-load", str(write(folder / "load.csv", LOAD))]
    files += ["--sessions", str(write(folder / "sessions.csv", sessions))]
    return read_inputs(parser.parse_args(files + flags.split()))


def test_defaults_are_auto_with_known_departures_and_notes_go_to_stderr(tmp_path, capsys):
    assert run(tmp_path, "")[1] == Options("auto", departures_known=True)
    printed = capsys.readouterr()
    assert "read as UTC" in printed.err and not printed.out


def test_flags_reach_the_scenario_and_the_options(tmp_path):
    flags = "--policy paper --beta 0.02 --offset 577 --departures unknown --private --limit-kw 80.5"
    flags += " --timezone europe/oslo --days 0.5 --column energy=Taken --energy-unit Wh"
    scenario, options = run(tmp_path, flags, SESSIONS.replace("kwh", "Taken"))
    assert options == Options("paper", False, True, 80500, 0.02, 577)
    assert (str(scenario.zone), scenario.slots) == ("Europe/Oslo", 48)
    assert scenario.sessions[0].kwh == 0.0125


def test_ready_by_is_read_as_flash_reads_it(tmp_path):
    options = run(tmp_path, "--soc none --departures unknown --ready-by mon-fri=7:00,sun=09:30")[1]
    week = (*[420] * 5, None, 570)
    assert options == Options(departures_known=False, soc_known=False, ready_by=week)
    assert run(tmp_path, "--departures unknown --ready-by none")[1].ready_by is None


@pytest.mark.parametrize(
    "flags",
    [
        "--beta 1 --policy paper",
        "--beta 1 --offset 1",
        "--beta 0 --offset 1 --policy paper",
        "--offset nan --beta 1 --policy paper",
        "--ready-by 07:00",
        "--ready-by 7am --departures unknown",
        "--limit-kw 0",
        "--limit-kw inf",
        "--charger-kw nan",
        "--days 0",
        "--days inf",
        "--start soon",
        "--start 0001-01-01",
        "--start 2030-01-01",
        "--timezone Mars/Olympus",
        "--load-timezone Europe",
        "--load-unit kVA",
        "--energy-unit kW",
        "--date-order ydm",
        "--encoding base64",
        "--column arrival",
        "--column colour=red",
        "--column arrival=absent",
    ],
)
def test_a_bad_flag_is_named(tmp_path, flags):
    with pytest.raises(InputError, match=flags.split()[0]):
        run(tmp_path, flags)
