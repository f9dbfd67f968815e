from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.support.input_files import LOAD, SESSIONS, content, load_text, notes, read, refusal

OSLO = ZoneInfo("Europe/Oslo")
SPRING = datetime(2024, 3, 30, 20, tzinfo=UTC)
AUTUMN = datetime(2024, 10, 26, 20, tzinfo=UTC)


def one_session(arrival, departure):
    return f'charger,arrival,departure,kwh,max_kw\nA,"{arrival}","{departure}",1,7\n'


def night(start, stamp="%Y-%m-%d %H:%M", step=1):
    """Twelve hours by Oslo's clock, in which slot n draws n + 1 kW, and a session within them."""
    times = [(start + timedelta(minutes=15 * n)).astimezone(OSLO) for n in range(48)]
    rows = [f"{time.strftime(stamp)},{n + 1}" for n, time in enumerate(times)]
    stay = (times[n].strftime(stamp) for n in (4, 44))
    return "\n".join(["time,kw", *rows[::step]]), one_session(*stay)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-13T13:30:00.000Z",
        "2024-01-13 19:00+05:30",
        "2024-01-13 08:30:00 -0500",
        "2024-01-13 14:30 GMT+1",
        "2024/01/13 13:30",
        "13.01.2024 13.30",
        "13.01.2024 kl. 13:30",
        "1/13/2024 1:30 PM",
        "1/13/24 13:30",
        "13-Jan-2024 13:30",
        "January 13, 2024, 1:30 p.m.",
        "Sat, 13 Jan 2024 13:30:00 GMT",
        "20240113T133000Z",
        "1705152600",
        "1705152600000",
    ],
)
def test_usual_spellings_give_the_same_instant(tmp_path, text):
    (session,) = read(tmp_path, LOAD, one_session(text, "2024-01-13 24:00")).sessions
    assert session.arrival == datetime(2024, 1, 13, 13, 30, tzinfo=UTC)
    assert session.departure == datetime(2024, 1, 14, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2024-02-30 10:00", "is not a date and time"),
        ("2024-01-13 25:00", "is not a date and time"),
        ("45304.5", "serial number"),
        ("2024-01-13", "has no time of day"),
        ("10:00", "has no date"),
        ("2024-01-13 10:00 CST", "--timezone"),
    ],
)
def test_an_unreadable_time_is_refused_with_its_line(tmp_path, text, cause):
    message = refusal(tmp_path, LOAD, one_session(text, "2024-01-13 20:00"))
    assert f"line 2: the arrival '{text}'" in message and cause in message


def test_an_ambiguous_date_order_needs_the_flag(tmp_path):
    load = load_text(stamp="%d/%m/%Y %H:%M", start=datetime(2024, 2, 1))
    sessions = SESSIONS.replace("01-13", "02-01")
    assert "--date-order dmy or --date-order mdy" in refusal(tmp_path, load, sessions)
    assert read(tmp_path, load, sessions, date_order="dmy").start.month == 2


def test_one_file_may_not_mix_date_orders(tmp_path):
    sessions = one_session("13/01/2024 10:00", "01/13/2024 12:00")
    assert "breaks the date order dmy" in refusal(tmp_path, LOAD, sessions)


def test_date_and_time_may_have_a_column_each(tmp_path):
    load = load_text(header="Date,Time,kW", stamp="%d.%m.%Y,%H:%M")
    titles = "Start Date,Start Time,End Date,End Time"
    sessions = SESSIONS.replace("13 ", "13,").replace("arrival,departure", titles)
    assert content(read(tmp_path, load, sessions)) == content(read(tmp_path))


def test_a_departure_without_a_date_may_pass_midnight(tmp_path):
    sessions = "charger,date,start,end,kwh\nA,2024-01-13,22:00,06:00,5\n"
    scenario = read(tmp_path, LOAD, sessions)
    assert scenario.sessions[0].departure == datetime(2024, 1, 14, 6, tzinfo=UTC)
    assert "read as the next day: 1 (line 2)" in notes(scenario)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("stamp", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M%z"])
def test_daylight_saving_nights_keep_every_slot(tmp_path, start, step, stamp):
    scenario = read(tmp_path, *night(start, stamp, step), timezone="Europe/Oslo")
    assert scenario.start == start
    assert scenario.base_w.tolist() == list(range(1000, 49000, 1000))
    assert scenario.sessions[0].departure - scenario.sessions[0].arrival == timedelta(hours=10)
    assert scenario.notes == ()


def test_a_repeated_hour_without_a_zone_asks_for_one(tmp_path):
    assert "--timezone" in refusal(tmp_path, *night(AUTUMN), timezone=None)


def test_a_session_may_end_in_the_second_pass_of_the_repeated_hour(tmp_path):
    sessions = one_session("2024-10-27 02:40", "2024-10-27 02:20")
    scenario = read(tmp_path, night(AUTUMN)[0], sessions, timezone=OSLO)
    assert scenario.sessions[0].departure - scenario.sessions[0].arrival == timedelta(minutes=40)
    assert "autumn repeats" in notes(scenario)


def test_a_meter_that_ignores_daylight_saving_is_pointed_out(tmp_path):
    files = load_text(start=SPRING), night(SPRING)[1]
    assert "give --load-timezone" in notes(read(tmp_path, *files, timezone=OSLO))
    scenario = read(tmp_path, *files, timezone=OSLO, load_timezone="UTC")
    assert (scenario.start, scenario.slots, scenario.notes) == (SPRING, 96, ())


def test_a_zone_in_the_title_outranks_the_flag(tmp_path):
    assert read(tmp_path, load_text(header="Time (UTC),kW"), timezone=OSLO).start.hour == 0


def test_offsets_imply_a_zone_with_the_same_clock(tmp_path):
    zone = read(tmp_path, *night(AUTUMN, "%Y-%m-%dT%H:%M%z"), timezone=None).zone
    hours = [AUTUMN.astimezone(zone).hour, (AUTUMN + timedelta(days=1)).astimezone(zone).hour]
    assert hours == [22, 21]


def test_assuming_utc_is_a_warning_when_only_one_file_has_offsets(tmp_path):
    both = notes(read(tmp_path, timezone=None))
    assert "read as UTC" in both and "warning:" not in both
    one = notes(read(tmp_path, load_text(stamp="%Y-%m-%dT%H:%M+01:00"), timezone=None))
    assert "sessions.csv: warning: times have no offset" in one


def test_one_file_with_and_without_offsets_needs_a_zone(tmp_path):
    sessions = one_session("2024-01-13 10:00+01:00", "2024-01-13 12:00")
    assert "has no UTC offset" in refusal(tmp_path, LOAD, sessions, timezone=None)
