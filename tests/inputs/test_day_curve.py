import numpy as np
import pytest

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs import read_day_curve
from tests.support.input_files import KW, load_text, write

HOURLY_KW = np.repeat(np.arange(1, 25), 4)


def curve(folder, text, **options):
    return read_day_curve(write(folder / "day.csv", text), **options)


@pytest.mark.parametrize(
    "rows",
    [
        [f"{hour % 24},{hour % 24 + 1}" for hour in range(12, 36)],
        [f"{hour:02}:00,{hour + 1}" for hour in range(24)],
        [f"{hour},{hour}" for hour in range(1, 25)],
        [f"{hour},{hour % 24 + 1}" for hour in range(25)],
        [f"{half / 2},{half // 2 + 1}" for half in range(48)],
    ],
    ids=["from noon", "clock times", "hour ending", "closed at 24", "half hours"],
)
def test_a_curve_starts_at_midnight(tmp_path, rows):
    assert curve(tmp_path, "\n".join(["hour,kW", *rows])) == pytest.approx(HOURLY_KW)


def test_a_longer_file_gives_its_mean_local_day(tmp_path):
    load = load_text([*KW, *(kw + 2 for kw in KW)], stamp="%Y-%m-%dT%H:%MZ")
    assert curve(tmp_path, load, timezone="Europe/Oslo") == pytest.approx(np.roll(KW, 4) + 1)


@pytest.mark.parametrize("text", [load_text(KW[:50]), "hour,kw\n0,1\n1,1\n2,1\n"], ids=["a", "b"])
def test_part_of_a_day_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="less than a day"):
        curve(tmp_path, text)


def test_a_missing_hour_is_filled_and_reported(tmp_path):
    rows, notes = [f"{hour},2" for hour in range(24) if hour != 5], []
    assert curve(tmp_path, "\n".join(["hour,kw", *rows]), on_note=notes.append) == pytest.approx(2)
    assert any("gaps of 60 min" in note for note in notes)
