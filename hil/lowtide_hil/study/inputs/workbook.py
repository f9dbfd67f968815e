"""Excel workbooks as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs.source import MAX_COLUMNS, InputFile, Number, Row, Sheet, quoted


def workbook_sheets(source: InputFile, data: bytes, wanted: str | None) -> list[Sheet]:
    # Importing openpyxl takes longer than reading most CSV files.
    from openpyxl import load_workbook

    source.place = "row"
    with _refusing_damage(source):
        archive = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never unpacks more than the size that an entry declares.
        source.check_size(sum(entry.file_size for entry in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise source.error("this zip file is no xlsx workbook: unpack it, or save it as xlsx")
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    if wanted is None:
        chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        chosen = [sheet for sheet in book.worksheets if sheet.title.lower() == wanted.lower()]
    if not chosen:
        names = ", ".join(map(quoted, book.sheetnames))
        raise source.error(f"found no sheet {quoted(wanted or '')}: name one of {names}")
    return [Sheet(partial(_rows, source, sheet), name=sheet.title) for sheet in chosen]


@contextmanager
def _refusing_damage(source: InputFile) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions.
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise source.error("the workbook is damaged or cut short: save it again") from error


def _rows(source: InputFile, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a smaller range than they write.
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _refusing_damage(source):
            number, values = next(rows, (0, ()))
        if not number:
            return
        source.check_rows(number)
        yield number, [_text(value) for value in values[:MAX_COLUMNS]]


def _text(value: object) -> str:
    if isinstance(value, datetime):
        # A workbook stores days as floats, so 08:00 may come back as 07:59:59.999.
        rounded = min(value, datetime(9999, 1, 1)) + timedelta(milliseconds=500)
        return rounded.isoformat(" ", "seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float):
        return Number(value)
    return "" if value is None else str(value).strip()
