"""Numbers as people write them, and their units."""

import math
import re
import unicodedata

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.inputs.hints import ENERGY_UNITS, ROLE_UNITS, unit_named
from lowtide_hil.study.inputs.source import Number, quoted
from lowtide_hil.study.inputs.table import Table, is_missing

PLAIN = re.compile(r"-?\d{1,15}(\.(\d\d?|\d{4,30}))?", re.ASCII)
DRESSED = re.compile(r"(?i)([-+(]?) ?([\d.,][\d.,' ]{0,40}?)(e[-+]?\d{1,3})?([-)]?) ?([km]?wh?)?")
DIGITS = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,' ]\d{3})+)(?:\.(\d*))?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(\d*))?"),
}
SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}


def read_numbers(table: Table, role: str) -> tuple[Floats, list[str | None]]:
    """A column's values, NaN where one is missing, and the unit that each cell states."""
    column = table.columns[role][0]
    values = np.full(len(column.cells), np.nan)
    units: list[str | None] = [None] * len(values)
    decimal = None
    for n, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        meanings, units[n] = _meanings(cell)
        if not meanings:
            raise table.source.error(
                f"{quoted(cell)} in column {quoted(column.title.text)} is not a number: "
                "correct it, or leave the cell empty",
                table.lines[n],
            )
        if len(set(meanings.values())) > 1:
            decimal = decimal or _settle_decimal(table, role, n)
            values[n] = meanings[decimal]
        else:
            values[n] = next(iter(meanings.values()))
    return values, units


def read_quantities(table: Table, role: str) -> tuple[Floats, bool]:
    """A column in W or Wh, and whether it is Wh."""
    values, stated = read_numbers(table, role)
    title = table.columns[role][0].title
    flag, known = f"--{role}-unit", ROLE_UNITS[role]
    given = unit_named(table.hints.units.get(role) or "")
    if given and title.unit and given != title.unit:
        table.source.note(f"warning: column {quoted(title.text)} is read as {given}, by {flag}")
    kinds = set()
    for n in np.flatnonzero(~np.isnan(values)).tolist():
        unit = stated[n] or given or title.unit
        if unit is None:
            raise table.source.error(
                f"column {quoted(title.text)} has no clear unit: give {flag} {'|'.join(known)}"
            )
        kinds.add(unit in ENERGY_UNITS)
        if unit not in known or len(kinds) > 1:
            raise table.source.error(
                f"{unit} does not fit column {quoted(title.text)}: do not mix power and energy",
                table.lines[n],
            )
        values[n] *= known[unit]
    return values, True in kinds


def _meanings(cell: str) -> tuple[dict[str, float], str | None]:
    """A cell's value under each decimal mark that can read it, and its unit."""
    if PLAIN.fullmatch(cell) and "." in cell:
        return {"point": float(cell)}, None
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    match = DRESSED.fullmatch(plain)
    if not match or match[1] + match[4] not in SIGNS:
        return {}, None
    meanings = {}
    for decimal in ("point",) if isinstance(cell, Number) else DIGITS:
        digits = DIGITS[decimal].fullmatch(match[2])
        if digits and any(digits.groups()):
            whole = re.sub(r"\D", "", digits[1])
            value = float(f"{whole}.{digits[2] or 0}{match[3] or ''}")
            if abs(value) < 1e100:
                meanings[decimal] = math.copysign(value, SIGNS[match[1] + match[4]])
    return meanings, unit_named(match[5] or "")


def _settle_decimal(table: Table, role: str, n: int) -> str:
    """Whether 1,234 is about one or about a thousand, by the file's other numbers."""
    cell = table.columns[role][0].cells[n]
    others = [each for each in ROLE_UNITS if each in table.columns]
    for roles in ([role], others):
        cells = {cell for each in roles for cell in table.columns[each][0].cells}
        typed = (_meanings(cell)[0] for cell in cells if not isinstance(cell, Number))
        marks = {mark for meanings in typed if len(meanings) == 1 for mark in meanings}
        if len(marks) == 1:
            return marks.pop()
    if table.hints.decimal:
        return table.hints.decimal
    if table.separator == "," and not marks and "." in cell:
        return "point"  # Programs that separate cells with commas write decimal points.
    raise table.source.error(
        f"the mark in {quoted(cell)} may set off decimals or thousands: "
        "give --decimal point or --decimal comma",
        table.lines[n],
    )
