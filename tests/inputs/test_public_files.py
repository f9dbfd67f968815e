import pytest

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs import read_day_curve, read_scenario
from tests.support.input_files import notes, write


def test_norway_sessions_load_beside_a_substation(shared):
    files = (
        shared / "data/stentaway-substation-load.csv",
        shared / "data/norway-garage-sessions.csv",
    )
    scenario = read_scenario(*files, timezone="Europe/Oslo", load_timezone="UTC")
    assert scenario.base_w[:3].tolist() == [2_190_000, 2_190_000, 2_140_000]
    assert (scenario.slots, len(scenario.sessions)) == (2 * 46704, 6878 - 34 - 17)
    first = scenario.sessions[0]
    assert (first.charger, first.kwh) == ("AdO3-4", 0.3)
    assert first.arrival.isoformat() == "2018-12-21T10:20:00+01:00"
    assert "no departure: 34" in notes(scenario) and "zero length: 17" in notes(scenario)


def test_jpl_sessions_give_what_happened_and_not_what_was_asked(shared):
    files = shared / "cases/workplace/base.csv", shared / "data/jpl-workplace-sessions.csv.gz"
    scenario = read_scenario(*files)
    assert "departure='departure', energy='delivered_energy (kWh)'" in notes(scenario)
    assert str(scenario.zone) == "America/Los_Angeles"
    assert len(scenario.seats) == 52


def test_solar_homes_export_at_noon(shared):
    curve_kw = read_day_curve(shared / "data/ausgrid-solar-homes-load.csv")
    assert curve_kw[48] < 0 < curve_kw[76]


def test_the_household_day_loads_once_its_mistyped_hour_is_corrected(shared, tmp_path):
    path = shared / "data/sce-household-day.csv"
    with pytest.raises(InputError, match="line 14: 'O' is not an hour"):
        read_day_curve(path)
    corrected = write(tmp_path / "day.csv", path.read_text().replace("\nO,", "\n0,"))
    assert read_day_curve(corrected, load_unit="kW")[[0, 48]] == pytest.approx([1.505, 1.651])


def test_a_scored_case_needs_no_repair(shared):
    scenario = read_scenario(shared / "cases/garage/base.csv", shared / "cases/garage/sessions.csv")
    assert (scenario.slots, len(scenario.sessions), scenario.notes) == (58 * 96, 2095, ())
