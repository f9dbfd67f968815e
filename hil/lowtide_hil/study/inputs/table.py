"""Find the table in a file, and keep the columns that matter."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs.files import read_sheets
from lowtide_hil.study.inputs.header import Header, Layout, read_header
from lowtide_hil.study.inputs.hints import Hints
from lowtide_hil.study.inputs.source import InputFile, Row, Sheet, quoted
from lowtide_hil.study.inputs.titles import Title, read_title

MAX_TITLE_ROWS = 100
MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "nan", "nat", "null", "none", "\\n"}
MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
DIGIT = re.compile(r"\d")
TOTAL = re.compile(r"(?i)(grand )?(totals?|totaal|totalt|sum|summe|gesamt|average|mean)\b\W*")


@dataclass(frozen=True)
class Column:
    title: Title
    cells: list[str]


@dataclass(frozen=True)
class Table:
    source: InputFile
    hints: Hints
    separator: str | None
    lines: list[int]
    columns: dict[str, list[Column]]  # By role, for the roles that the file has.
    remarks: dict[int, str] = field(default_factory=dict)  # Skipped titles and notes, by line.


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def read_table(path: str | Path, layout: Layout, hints: Hints) -> Table:
    source = InputFile(str(path))
    sheet, header = _choose(source, read_sheets(source, hints), layout, hints)
    # The first required role is a time, which every row of data has.
    lines, cells, remarks = _read_rows(source, sheet, header, header.roles[layout.required[0]][0])
    if not lines:
        raise source.error("no rows follow the header: export a period that has data", header.line)
    columns = {
        role: [Column(header.titles[n], cells[n]) for n in found]
        for role, found in header.roles.items()
        if found
    }
    if sum(map(len, columns.values())) < sum(bool(title.text) for title in header.titles):
        used = (f"{role}={quoted(parts[0].title.text)}" for role, parts in columns.items())
        source.note(f"columns used: {', '.join(used)}")
    return Table(source, hints, sheet.separator, lines, columns, remarks)


def _choose(
    source: InputFile, sheets: list[Sheet], layout: Layout, hints: Hints
) -> tuple[Sheet, Header]:
    found = [(sheet, head) for sheet in sheets if (head := _find_header(sheet, layout, hints))]
    fitting = [sheet.name for sheet, header in found if sheet.name and not header.problems]
    if len(fitting) > 1:
        names = ", ".join(map(quoted, fitting))
        raise source.error(f"the sheets {names} all fit: choose with --{layout.kind}-sheet")
    sheet, header = max(found, key=lambda each: _merit(each[1]), default=(sheets[0], None))
    if header is None or header.problems:
        # A broken quote above the header explains more than the header's absence.
        list(islice(sheet.rows(), header.line if header else MAX_TITLE_ROWS))
    if header is None:
        raise source.error("the file is empty: export it again")
    if not header.recognised:
        raise source.error(
            f"found no header in {header.listing}: put a row of column names first "
            f"({', '.join(layout.required)}), or name yours with --column ROLE=NAME",
            header.line,
        )
    if header.problems:
        raise source.error(header.problems[0], header.line or None)
    return sheet, header


def _find_header(sheet: Sheet, layout: Layout, hints: Hints) -> Header | None:
    top: list[Row] = []
    with suppress(InputError):  # Quotes look broken under the wrong separator.
        top.extend(islice(sheet.rows(), MAX_TITLE_ROWS))
    headers = (read_header(line, cells, layout, hints.columns) for line, cells in top if any(cells))
    return max(headers, key=_merit, default=None)


def _merit(header: Header) -> tuple[bool, int, bool]:
    return not header.problems, header.recognised, sum(bool(t.text) for t in header.titles) > 1


def _read_rows(
    source: InputFile, sheet: Sheet, header: Header, time_at: int
) -> tuple[list[int], dict[int, list[str]], dict[int, str]]:
    texts = [title.text for title in header.titles]
    width = max(n for n, text in enumerate(texts) if text) + 1
    lines: list[int] = []
    remarks: dict[int, str] = {}
    cells: dict[int, list[str]] = {n: [] for found in header.roles.values() for n in found}
    for line, row in sheet.rows():
        if line == header.line or not any(row):
            continue
        if line < header.line:
            source.note("rows skipped above the header", line)
            remarks[line] = " ".join(row).strip()
            continue
        padded = row + [""] * (width - len(row))
        if padded[:width] == texts[:width]:
            source.note("repeated headers skipped", line)
        elif not lines and _take_units(header, padded):
            source.note("rows read as units", line)
        elif _is_remark(padded, time_at):
            source.note("totals and remarks skipped", line)
            remarks[line] = " ".join(row).strip()
        else:
            if sheet.separator and _spills(row, width, len(texts)):
                raise source.error(
                    "more cells than the header has names: name every column, and put quotes "
                    f"around values that hold {sheet.separator!r}, such as a decimal comma",
                    line,
                )
            lines.append(line)
            for n, column in cells.items():
                column.append(padded[n])
    return lines, cells, remarks


def _take_units(header: Header, row: list[str]) -> bool:
    """Adds a row of units, such as `UTC, kW`, to the titles above it."""
    below = [read_title(cell) for cell in row[: len(header.titles)]]
    if any(DIGIT.search(each.key) for each in below) or not any(each.unit for each in below):
        return False
    for n, (title, extra) in enumerate(zip(header.titles, below, strict=False)):
        conflict = title.unit and extra.unit and title.unit != extra.unit
        unit = None if conflict else title.unit or extra.unit
        header.titles[n] = replace(
            title, unit=unit, zone=title.zone or extra.zone, below=extra.text
        )
    return True


def _is_remark(row: list[str], time_at: int) -> bool:
    first = next(filter(None, row))
    if not DIGIT.search(row[time_at]) and any(map(TOTAL.fullmatch, row)):
        return True
    return sum(map(bool, row)) == 1 and not first[0].isdigit() and not re.search(r"[,;\t]\d", first)


def _spills(row: list[str], width: int, header_cells: int) -> bool:
    """Whether a separator inside a value has pushed the row's cells to the right."""
    if any(row[width:]):
        return True
    # With an empty last column, only the row's length gives the split number away.
    return len(row) > header_cells and any(a.isdigit() and b.isdigit() for a, b in pairwise(row))
