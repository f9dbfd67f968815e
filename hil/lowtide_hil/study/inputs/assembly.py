"""Join a load file and a session file into a scenario."""

from dataclasses import replace
from datetime import UTC, date, datetime, time, tzinfo

import numpy as np

from lowtide_hil.study.inputs.load import Load, read_load
from lowtide_hil.study.inputs.sessions import read_sessions
from lowtide_hil.study.inputs.slots import DAY_S, SLOT_S, resample_w, whole_slots_s
from lowtide_hil.study.inputs.source import InputFile
from lowtide_hil.study.inputs.table import Table
from lowtide_hil.study.inputs.times import Times
from lowtide_hil.study.inputs.zones import implied_zone
from lowtide_hil.study.scenario import Scenario, Session


def assemble(
    meter: Table, office: Table, charger_kw: float | None, start: date | None, days: float | None
) -> Scenario:
    load_times = Times(meter, ["time"])
    load = read_load(meter, load_times.by_role["time"])
    session_times = Times(office, ["arrival", "departure"])
    sessions = read_sessions(office, session_times, charger_kw)
    zone = (
        office.hints.zone
        or session_times.stated_zone
        or load_times.stated_zone
        or implied_zone(load_times.with_offsets)
        or implied_zone(session_times.with_offsets)
        or meter.hints.zone
        or UTC
    )
    _note_assumed_utc(meter.source, load_times, session_times, zone)
    _note_assumed_utc(office.source, session_times, load_times, zone)
    start_s, end_s = run_s(load, zone, start, days)
    base_w = resample_w(load, start_s, end_s).round().astype(np.int64)
    run = datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC)
    sessions = _within(office.source, sessions, *run, zone)
    scenario = Scenario(run[0], base_w, tuple(sessions.values()), SLOT_S, zone)
    _note_clipped(office.source, scenario, list(sessions))
    return replace(scenario, notes=(*meter.source.notes, *office.source.notes))


def _note_assumed_utc(source: InputFile, times: Times, other: Times, zone: tzinfo) -> None:
    if times.assumed_utc and other.assumed_utc:
        source.note("times have no offset and are read as UTC; if they are local, give --timezone")
    elif times.assumed_utc:
        source.note(
            "warning: times have no offset and are read as UTC, but the other file states its "
            f"zone ({zone}). If they are local, cars and load are hours apart: give --timezone"
        )


def run_s(load: Load, zone: tzinfo, start: date | None, days: float | None) -> tuple[int, int]:
    start_s, end_s = whole_slots_s(load)
    if start:
        midnight_s = int(datetime.combine(start, time(), zone).timestamp()) // SLOT_S * SLOT_S
        if not start_s - DAY_S < midnight_s < end_s:
            choice = span(*(datetime.fromtimestamp(s, UTC) for s in (start_s, end_s)), zone=zone)
            raise load.source.error(f"--start {start} is outside the load: choose from {choice}")
        start_s = max(start_s, midnight_s)
    if days:
        wanted_s = max(round(days * DAY_S / SLOT_S), 1) * SLOT_S
        if start_s + wanted_s > end_s:
            load.source.note(f"the load ends after {(end_s - start_s) / DAY_S:g} of {days:g} days")
        end_s = min(end_s, start_s + wanted_s)
    return start_s, end_s


def _within(
    source: InputFile, sessions: dict[int, Session], start: datetime, end: datetime, zone: tzinfo
) -> dict[int, Session]:
    kept = {}
    for line, session in sessions.items():
        if session.departure <= start or session.arrival >= end:
            source.note("sessions left out for lying outside the run", line)
            continue
        kept[line] = session
        if session.arrival < start or session.departure > end:
            source.note("sessions that lie partly outside the run", line)
    if not kept:
        first = min(each.arrival for each in sessions.values())
        last = max(each.departure for each in sessions.values())
        raise source.error(
            f"no session falls within the run: the sessions span {span(first, last, zone=zone)}, "
            f"and the base load of the run spans {span(start, end, zone=zone)}; "
            "give files of the same period, or change --start and --days"
        )
    return kept


def _note_clipped(source: InputFile, scenario: Scenario, lines: list[int]) -> None:
    asked_wh = np.array([round(session.kwh * 1000) for session in scenario.sessions])
    lost_wh = asked_wh - scenario.stays.need_wh
    if lost_wh.any():
        source.note(
            "sessions clipped to the energy that fits in the whole slots of their stay, "
            f"by {lost_wh.sum() / 1000:.1f} kWh in all",
            *np.array(lines)[lost_wh > 0].tolist(),
        )


def span(*ends: datetime, zone: tzinfo) -> str:
    return " to ".join(f"{each.astimezone(zone):%Y-%m-%d %H:%M}" for each in ends)
