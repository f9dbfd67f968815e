"""A meter's file as mean power over intervals."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_hil.study.inputs.header import Layout
from lowtide_hil.study.inputs.numbers import read_quantities
from lowtide_hil.study.inputs.source import InputFile, quoted
from lowtide_hil.study.inputs.table import Table
from lowtide_hil.study.inputs.titles import ENDS_INTERVAL
from lowtide_hil.study.inputs.zones import is_repeated, is_skipped

LOAD = Layout("load", required=("time", "load"), optional=("date", "zone"))
MAX_LOAD_W = 500e6  # Within the 31-bit integers of the boards.
MAX_INTERVAL_S = 6 * 3600
STEADY_STEPS = 8  # So many equal steps in a row are the meter's interval, and not gaps.
JITTER = 1.5  # A step of up to so many intervals is a late reading, and not a gap.
RISING_READINGS = 12


@dataclass(frozen=True, eq=False)
class Load:
    """Intervals in order of time, in Unix seconds. There may be gaps between them."""

    source: InputFile
    lines: Ints
    start_s: Floats
    end_s: Floats
    power_w: Floats


def read_load(table: Table, moments: list[datetime | None]) -> Load:
    return load_at(
        table, instants_s(table, moments, "meter", "--load-timezone"), table.hints.readings
    )


def load_at(table: Table, time_s: Floats, readings: str | None) -> Load:
    """`time_s` has an entry for each row of the table, NaN for a row that is left out."""
    source = table.source
    values, is_energy = read_quantities(table, "load")
    rows = in_order(table, time_s, values)
    lines, time_s, values = np.array(table.lines, np.int64)[rows], time_s[rows], values[rows]
    known = ~np.isnan(values)
    if known.sum() < 2:
        title = quoted(table.columns["load"][0].title.text)
        raise source.error(f"column {title} needs at least two readings with a time: export more")
    readings = readings or _usual_readings(table, values[known], is_energy)
    if not known.all():
        source.note("rows without a value", *lines[~known].tolist())
    if readings == "cumulative":
        load = _from_register(source, lines[known], time_s[known], values[known], is_energy)
    else:
        if readings == "end":
            width_s = _widths_s(source, -time_s[::-1])[::-1]
            time_s = time_s - width_s
        else:
            width_s = _widths_s(source, time_s)
        power_w = values * 3600 / width_s if is_energy else values
        load = Load(source, lines[known], time_s[known], (time_s + width_s)[known], power_w[known])
    for line in load.lines[np.abs(load.power_w) > MAX_LOAD_W][:1].tolist():
        limit = f"{MAX_LOAD_W / 1e6:g} MW"
        raise source.error(f"the load is over the limit of {limit}: check it and its unit", line)
    return load


def instants_s(table: Table, moments: list[datetime | None], what: str, zone_flag: str) -> Floats:
    known = [moment for moment in moments if moment]
    newest_first = len(known) > 1 and known[0] > known[-1]
    seen: Counter[datetime] = Counter()
    time_s = np.full(len(moments), np.nan)
    for n in range(len(moments))[:: -1 if newest_first else 1]:
        moment = moments[n]
        if moment is None:
            table.source.note("rows dropped for having no time", table.lines[n])
        elif is_skipped(moment):
            table.source.note(
                f"warning: if this {what} ignores daylight saving, give {zone_flag}, such as "
                f"UTC; rows dropped for a time that {moment.tzinfo} skips in spring",
                table.lines[n],
            )
        elif is_repeated(moment):
            time_s[n] = moment.replace(fold=min(seen[moment], 1)).timestamp()
            seen[moment] += 1
        else:
            time_s[n] = moment.timestamp()
    return time_s


def in_order(table: Table, time_s: Floats, values: Floats) -> Ints:
    """The rows to use, by time, with each time once."""
    rows = np.flatnonzero(~np.isnan(time_s))
    steps_s = np.diff(time_s[rows])
    if (steps_s < 0).any() and (steps_s > 0).any():
        table.source.note("rows were out of order, and are sorted by time")
    rows = rows[np.lexsort((np.isnan(values[rows]), time_s[rows]))]
    again = np.flatnonzero(np.diff(time_s[rows]) == 0) + 1
    for first, second in zip(rows[again - 1].tolist(), rows[again].tolist(), strict=True):
        if values[first] != values[second] and not np.isnan(values[second]):
            raise table.source.error(
                f"the same time as {table.source.place} {table.lines[first]}, with another value: "
                "if the clocks went back, give --timezone; otherwise keep one row for each time",
                table.lines[second],
            )
        table.source.note("duplicate rows dropped", table.lines[second])
    return np.delete(rows, again)


def _usual_readings(table: Table, values: Floats, is_energy: bool) -> str:
    steps = np.diff(values)
    # A register falls only when its meter is replaced.
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if is_energy and rises >= RISING_READINGS and rises > 50 * falls:
        raise table.source.error(
            "the energy keeps rising, like a meter's running total: give --readings cumulative, "
            "or --readings start if each value is the energy of one interval"
        )
    title = table.columns["time"][-1].title
    if title.matches(ENDS_INTERVAL):
        table.source.note(f"each time in column {quoted(title.text)} ends its interval")
        return "end"
    return "start"


def _from_register(
    source: InputFile, lines: Ints, time_s: Floats, total_wh: Floats, is_energy: bool
) -> Load:
    if not is_energy:
        raise source.error("--readings cumulative needs energy: give --load-unit Wh|kWh|MWh")
    step_wh = np.diff(total_wh)
    for line in lines[1:][step_wh < 0][:1].tolist():
        raise source.error("the running total falls: correct it, or cut the file here", line)
    for line in lines[1:][np.diff(time_s) > MAX_INTERVAL_S][:1].tolist():
        hours = MAX_INTERVAL_S // 3600
        raise source.error(f"a gap of over {hours} h ends here: fill it, or cut the file", line)
    return Load(source, lines[:-1], time_s[:-1], time_s[1:], step_wh * 3600 / np.diff(time_s))


def _widths_s(source: InputFile, time_s: Floats) -> Floats:
    """How long each reading lasts. A meter may change its interval within a file."""
    steps_s = np.diff(time_s)
    usual_s = float(np.quantile(steps_s, 0.5, method="lower"))
    if usual_s > MAX_INTERVAL_S:
        raise source.error(
            f"readings are {usual_s / 3600:g} h apart, over the limit of "
            f"{MAX_INTERVAL_S // 3600} h: export shorter intervals, or check --date-order"
        )
    run = np.cumsum(np.diff(steps_s, prepend=steps_s[0]) != 0)
    steady = (np.bincount(run)[run] >= STEADY_STEPS) & (steps_s <= MAX_INTERVAL_S)
    interval_s = np.full(len(time_s), usual_s)
    if steady.any():
        latest = np.searchsorted(np.flatnonzero(steady), np.arange(len(time_s)), "right") - 1
        interval_s = steps_s[steady][np.maximum(latest, 0)]
    steps_s = np.append(steps_s, np.inf)
    return np.where(steps_s <= JITTER * interval_s, steps_s, interval_s)
