"""Sessions and caps as CSV. Each counts on the day, on the site's clock, when it began."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
    chunks = {"sessions": _sessions, "chargers": _chargers, "caps": _caps}[table](gateway, days)
    disposition = f'attachment; filename="{table}-{days[0]}-to-{days[-1]}.csv"'
    return StreamingResponse(chunks, 200, {"Content-Disposition": disposition}, "text/csv")


def _sessions(gateway: Gateway, days: list[date]) -> Iterator[str]:
    header = ("charger", "arrival", "departure", "kwh", "cost", "currency", "estimated")
    columns = len(header) if _has_costs(gateway) else header.index("cost")
    yield _csv([header[:columns]])
    for begun in _by_day(gateway, days):
        yield _csv(
            (
                text_cell(each.name),
                _stamp(gateway, each.arrived),
                _stamp(gateway, each.left),
                _kilo(each.energy_wh),
                *_cost_cells(each.cost, each.currency, each.estimated),
            )[:columns]
            for each in begun
        )


@dataclass
class _Total:
    sessions: int = 0
    energy_wh: int = 0
    priced_wh: int = 0
    cost: float = 0
    currency: str | None = None
    estimated: bool = False

    def add(self, session: SessionRow) -> None:
        self.sessions += 1
        self.energy_wh += session.energy_wh
        if session.cost is None:
            return
        if session.currency != self.currency:  # Only the latest currency is summed.
            self.priced_wh, self.cost, self.estimated = 0, 0, False
            self.currency = session.currency
        self.priced_wh += session.energy_wh
        self.cost += session.cost
        self.estimated |= session.estimated


def _chargers(gateway: Gateway, days: list[date]) -> Iterator[str]:
    names = gateway.view.seat_of if gateway.view else ()
    totals = defaultdict(_Total, {name: _Total() for name in names})
    for begun in _by_day(gateway, days):
        for session in begun:
            totals[session.name].add(session)
    header = ("charger", "sessions", "kwh", "cost", "currency", "estimated", "priced_kwh")
    columns = len(header) if _has_costs(gateway) else header.index("cost")
    yield _csv([header[:columns]])
    yield _csv(
        (
            text_cell(name),
            each.sessions,
            _kilo(each.energy_wh),
            *_cost_cells(each.cost, each.currency, each.estimated),
            _kilo(each.priced_wh),
        )[:columns]
        for name, each in totals.items()
    )


def _caps(gateway: Gateway, days: list[date]) -> Iterator[str]:
    yield _csv([("start", "end", "cap_kw", "highest_kw", "settled_grid_kw", "unwatched_s")])
    for day in days:
        yield _csv(
            (
                _stamp(gateway, each.start),
                _stamp(gateway, each.end),
                *map(_kilo, (each.cap_w, each.highest_w, each.settled_grid_w)),
                each.unwatched_s,
            )
            for each in gateway.history.caps(*_bounds(gateway, day))
        )


def _by_day(gateway: Gateway, days: list[date]) -> Iterator[list[SessionRow]]:
    """A day at a time, so that a large site's year is never in memory."""
    for day in days:
        if begun := gateway.history.sessions(*_bounds(gateway, day)):
            yield begun


def _bounds(gateway: Gateway, day: date) -> tuple[datetime, datetime]:
    midnight = datetime.combine(day, time(), gateway.zone)
    return midnight, midnight + timedelta(days=1)


def _has_costs(gateway: Gateway) -> bool:
    """A site that has never had a tariff gets no columns for one."""
    return bool(gateway.prices) or gateway.history.has_costs()


def _cost_cells(cost: float | None, currency: str | None, estimated: bool) -> tuple[str, ...]:
    if cost is None or currency is None:
        return "", "", ""
    return f"{round(cost, 4) + 0:.4f}", text_cell(currency), "yes" if estimated else "no"


def _stamp(gateway: Gateway, moment: datetime | None) -> str:
    return moment.astimezone(gateway.zone).isoformat() if moment else ""


def _kilo(units: int | None) -> str:
    return "" if units is None else f"{units / 1000:.3f}"


def _csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()
