"""A back office's file as sessions that do not overlap."""

import math
import re
import unicodedata
from dataclasses import replace
from datetime import datetime, timedelta

from lowtide_hil.study.inputs.header import Layout
from lowtide_hil.study.inputs.numbers import read_numbers, read_quantities
from lowtide_hil.study.inputs.source import InputFile, quoted
from lowtide_hil.study.inputs.table import Table, is_missing
from lowtide_hil.study.inputs.times import Times
from lowtide_hil.study.inputs.zones import is_repeated, is_skipped, pinned
from lowtide_hil.study.scenario import Session

SESSIONS = Layout(
    "sessions",
    required=("arrival", "departure", "energy", "charger"),
    optional=("power", "priority", "connector", "date", "zone"),
)
DEFAULT_CHARGER_KW = 7.2
MIN_CHARGER_KW = 0.001
MAX_CHARGER_KW = 1000
MAX_SESSION_KWH = 2000
MAX_STAY_DAYS = 366
MAX_PRIORITY = 8
CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def read_sessions(table: Table, times: Times, charger_kw: float | None) -> dict[int, Session]:
    """Sessions by line, in input order."""
    energies_kwh = _energies_kwh(table)
    powers_kw = _powers_kw(table, charger_kw)
    priorities = _priorities(table)
    sessions = {}
    for n, line in enumerate(table.lines):
        stay = _stay(table, times, n)
        if stay is None:
            continue
        if not energies_kwh[n] >= 0:
            lack = "no" if math.isnan(energies_kwh[n]) else "negative"
            table.source.note(f"sessions dropped for having {lack} energy", line)
            continue
        name = _charger(table, n)
        sessions[line] = Session(name, *stay, energies_kwh[n], powers_kw[n], priorities[n])
    if not sessions:
        findings = "; ".join(note.partition(": ")[2] for note in table.source.notes)
        raise table.source.error(f"no usable session ({findings}): check its columns")
    _separate(table.source, sessions)
    return sessions


def _stay(table: Table, times: Times, n: int) -> tuple[datetime, datetime] | None:
    source, line = table.source, table.lines[n]
    arrival, departure = times.by_role["arrival"][n], times.by_role["departure"][n]
    if arrival is None or departure is None:
        lack = "departure" if arrival else "arrival"
        source.note(f"sessions dropped for having no {lack}", line)
        return None
    if "departure" in times.borrowed_dates and departure < arrival:
        departure += timedelta(days=1)
        source.note("departures without a date of their own, read as the next day", line)
    if is_skipped(arrival) or is_skipped(departure):
        source.note("sessions with a time that spring skips, read by the winter clock", line)
    if is_repeated(arrival) or is_repeated(departure):
        source.note("sessions with a time that autumn repeats, read as the first that fits", line)
        if pinned(departure) <= pinned(arrival):
            departure = departure.replace(fold=1)
    arrival, departure = pinned(arrival), pinned(departure)
    if departure == arrival:
        source.note("sessions dropped for having zero length", line)
    elif departure < arrival:
        source.note("sessions dropped for ending before they start", line)
    elif departure - arrival > timedelta(days=MAX_STAY_DAYS):
        source.note(f"sessions dropped for lasting over {MAX_STAY_DAYS} days", line)
    else:
        return arrival, departure
    return None


def _energies_kwh(table: Table) -> list[float]:
    energies_kwh = (read_quantities(table, "energy")[0] / 1000).round(9)
    for line, kwh in zip(table.lines, energies_kwh.tolist(), strict=True):
        if kwh > MAX_SESSION_KWH:
            raise table.source.error(
                f"{kwh:g} kWh is over the limit of {MAX_SESSION_KWH} kWh for a session: "
                "correct it, or check --energy-unit",
                line,
            )
    return list(energies_kwh.tolist())


def _powers_kw(table: Table, charger_kw: float | None) -> list[float]:
    usual_kw = charger_kw or DEFAULT_CHARGER_KW
    if "power" not in table.columns:
        if charger_kw is None:
            table.source.note(f"no power column, so cars draw {usual_kw:g} kW; see --charger-kw")
        return [usual_kw] * len(table.lines)
    if charger_kw is not None:
        title = quoted(table.columns["power"][0].title.text)
        table.source.note(f"column {title} gives the power; --charger-kw only fills its blanks")
    powers_kw = (read_quantities(table, "power")[0] / 1000).round(9).tolist()
    for n, (line, kw) in enumerate(zip(table.lines, powers_kw, strict=True)):
        if kw == 0 or math.isnan(kw):
            powers_kw[n] = usual_kw
            table.source.note(f"sessions without a power, given {usual_kw:g} kW", line)
        elif not MIN_CHARGER_KW <= kw <= MAX_CHARGER_KW:
            raise table.source.error(
                f"a power of {kw:g} kW is outside {MIN_CHARGER_KW} to {MAX_CHARGER_KW} kW: "
                "correct it, or check --power-unit",
                line,
            )
    return list(powers_kw)


def _priorities(table: Table) -> list[int]:
    if "priority" not in table.columns:
        return [0] * len(table.lines)
    values = [0.0 if math.isnan(each) else each for each in read_numbers(table, "priority")[0]]
    for line, value in zip(table.lines, values, strict=True):
        if abs(value) > MAX_PRIORITY or not value.is_integer():
            cure = f"give a whole number from -{MAX_PRIORITY} to {MAX_PRIORITY}"
            raise table.source.error(f"the priority is {value:g}: {cure}", line)
    return [int(value) for value in values]


def _charger(table: Table, n: int) -> str:
    """The first of the charger columns that has a value, with the connector if there is one."""
    source, line = table.source, table.lines[n]
    columns = table.columns["charger"]
    column = next((each for each in columns if not is_missing(each.cells[n])), None)
    if column is None:
        source.note("sessions without a charger, each given its own", line)
        return f"unnamed-{line}"
    if column is not columns[0]:
        titles = quoted(columns[0].title.text), quoted(column.title.text)
        source.note("sessions without {}, whose charger is named by {}".format(*titles), line)
    connectors = [each.cells[n] for each in table.columns.get("connector", [])]
    name = "/".join([column.cells[n], *(cell for cell in connectors if not is_missing(cell))])
    if CONTROL.search(name):
        source.note("charger names with control characters removed", line)
    return unicodedata.normalize("NFC", CONTROL.sub("", name))


def _separate(source: InputFile, sessions: dict[int, Session]) -> None:
    """A plug-in shows that the car before has left, whatever its record says."""
    latest: dict[str, int] = {}
    for line in sorted(sessions, key=lambda at: (sessions[at].arrival, -sessions[at].kwh)):
        session = sessions[line]
        before = sessions.get(latest.get(session.charger, -1))
        if before and before.arrival == session.arrival:
            reason = "as duplicates" if before == session else "for starting with a larger one"
            source.note(f"sessions dropped {reason} on the same charger", line)
            del sessions[line]
            continue
        if before and before.departure > session.arrival:
            earlier = latest[session.charger]
            sessions[earlier] = replace(before, departure=session.arrival)
            source.note("overlapping sessions, ended at the next arrival on their charger", earlier)
        latest[session.charger] = line
