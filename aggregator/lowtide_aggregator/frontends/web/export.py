"""Energy as CSV. A session counts on the day, on the site's clock, when its car arrived."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta

from fastapi.responses import StreamingResponse

from lowtide_aggregator.frontends.web.forms import Form
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.history.records import SessionRow
from lowtide_aggregator.spreadsheet import text_cell

MAX_DAYS = 1100


def read_days(form: Form) -> list[date]:
    """From `first` to `last`, or none if the form is wrong."""
    first, last = form.day("first"), form.day("last")
    if not (first and last):
        return []
    if 0 < (count := (last - first).days + 1) <= MAX_DAYS:
        return [first + timedelta(days=day) for day in range(count)]
    form.errors["last"] = f"Give the first day, or one of the {MAX_DAYS - 1} days after it."
    return []


def download(gateway: Gateway, table: str, days: list[date]) -> StreamingResponse:
    chunks = (_sessions if table == "sessions" else _chargers)(gateway, days)
    disposition = f'attachment; filename="{table}-{days[0]}-to-{days[-1]}.csv"'
    return StreamingResponse(chunks, 200, {"Content-Disposition": disposition}, "text/csv")


def _sessions(gateway: Gateway, days: list[date]) -> Iterator[str]:
    def stamp(moment: datetime | None) -> str:
        return moment.astimezone(gateway.zone).isoformat() if moment else ""

    yield _csv([("charger", "arrival", "departure", "kwh")])
    for begun in _by_day(gateway, days):
        yield _csv(
            (text_cell(each.name), stamp(each.arrived), stamp(each.left), _kwh(each.energy_wh))
            for each in begun
        )


def _chargers(gateway: Gateway, days: list[date]) -> Iterator[str]:
    count = Counter(dict.fromkeys(gateway.view.seat_of if gateway.view else (), 0))
    energy_wh: Counter[str] = Counter()
    for begun in _by_day(gateway, days):
        for each in begun:
            count[each.name] += 1
            energy_wh[each.name] += each.energy_wh
    yield _csv([("charger", "sessions", "kwh")])
    yield _csv((text_cell(name), count[name], _kwh(energy_wh[name])) for name in count)


def _by_day(gateway: Gateway, days: list[date]) -> Iterator[list[SessionRow]]:
    """A day at a time, so that a large site's year is never in memory."""
    for day in days:
        midnight = datetime.combine(day, time(), gateway.zone)
        if begun := gateway.history.sessions(midnight, midnight + timedelta(days=1)):
            yield begun


def _kwh(energy_wh: int) -> str:
    return f"{energy_wh / 1000:.3f}"


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
