"""Columns of times: their date order and their zone."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo

from lowtide_aggregator.errors import InputError
from lowtide_hil.study.inputs.hints import DATE_ORDERS, zone_named
from lowtide_hil.study.inputs.source import quoted
from lowtide_hil.study.inputs.stamps import Stamp, read_clock, read_stamp
from lowtide_hil.study.inputs.table import Table, is_missing
from lowtide_hil.study.inputs.zones import pinned

YEARS = range(1971, 2200)  # Databases write 0001, 1899, 1970 or 9999 for "never".
MAX_OFFSETS = 12


class Times:
    """The time columns of one table, which share a date order. None stands for a missing time."""

    def __init__(self, table: Table, roles: Sequence[str]) -> None:
        self._table = table
        self.stated_zone = _stated_zone(table)
        self.assumed_utc = False
        self.with_offsets: list[datetime] = []
        self.borrowed_dates: set[str] = set()  # Roles that took their date from another column.
        self._texts = {role: self._join(role) for role in roles}
        stamps = {role: self._read(role) for role in roles}
        order = self._date_order(stamps)
        self.by_role = {role: self._place(role, stamps[role], order) for role in roles}
        if self.assumed_utc and self.with_offsets:
            raise self._refuse_mixture(stamps, order)
        if len({each.utcoffset() for each in self.with_offsets}) > MAX_OFFSETS:
            raise table.source.error("times look like ranges (00:00-00:15): keep only the start")

    def _join(self, role: str) -> list[str]:
        parts = self._table.columns[role]
        if len(parts) == 1:
            first = next((cell for cell in parts[0].cells if not is_missing(cell)), "")
            dates = self._table.columns.get("date") or self._table.columns.get("arrival", [])[:-1]
            if read_clock(first) is None or not dates:
                return parts[0].cells
            parts = [dates[0], parts[0]]
            self.borrowed_dates.add(role)
        return [_joined(*cells) for cells in zip(parts[0].cells, parts[1].cells, strict=True)]

    def _read(self, role: str) -> list[Stamp | None]:
        stamps = [None if is_missing(text) else read_stamp(text) for text in self._texts[role]]
        for n, stamp in enumerate(stamps):
            if stamp and not stamp.meanings:
                raise self._error(role, n, _complaint(role, self._texts[role][n]))
        dateless = [n for n, stamp in enumerate(stamps) if stamp and not stamp.has_clock]
        if dateless and not any(stamp and stamp.has_clock for stamp in stamps):
            cure = f"if another column has it, give --column {role}=DATE+TIME"
            raise self._error(role, dateless[0], f"has no time of day: {cure}")
        for n in dateless:
            self._table.source.note("dates without a time, read as midnight", self._table.lines[n])
        return stamps

    def _date_order(self, stamps: dict[str, list[Stamp | None]]) -> str:
        """The order that all values allow. The flag decides only where they allow several."""
        cells = [(role, n, s) for role in stamps for n, s in enumerate(stamps[role]) if s]
        orders = list(DATE_ORDERS)
        for role, n, stamp in cells:
            allowed = [order for order in orders if order in stamp.meanings]
            if not allowed:
                earlier = " or ".join(orders)
                raise self._error(role, n, f"breaks the date order {earlier} of others: use one")
            orders = allowed
        given = self._table.hints.date_order
        if given in orders:
            return str(given)
        if given:
            self._table.source.note(
                f"warning: read as {orders[0]} despite --date-order; dates that cannot be {given}",
                *{self._table.lines[n] for _, n, stamp in cells if given not in stamp.meanings},
            )
        for role, n, stamp in cells if len(orders) > 1 else ():
            if len({stamp.meanings[order] for order in orders}) > 1:
                flags = " or ".join(f"--date-order {order}" for order in orders)
                raise self._error(role, n, f"has an ambiguous date order: give {flags}")
        return orders[0]

    def _place(self, role: str, stamps: list[Stamp | None], order: str) -> list[datetime | None]:
        titled = next(filter(None, (each.title.zone for each in self._table.columns[role])), None)
        zone = titled or self.stated_zone or self._table.hints.zone
        moments: list[datetime | None] = []
        for n, stamp in enumerate(stamps):
            if stamp is None or (moment := stamp.meanings[order]).year not in YEARS:
                moments.append(None)
                continue
            if moment.tzinfo:
                self.with_offsets.append(moment)
            elif stamp.label:
                moment = self._by_label(role, n, moment.replace(tzinfo=zone), stamp.label)
            else:
                self.assumed_utc |= zone is None
                moment = moment.replace(tzinfo=zone or UTC)
            moments.append(moment)
        return moments

    def _by_label(self, role: str, n: int, moment: datetime, label: str) -> datetime:
        for fold in (0, 1):
            if moment.replace(fold=fold).tzname() == label:
                return pinned(moment.replace(fold=fold))
        raise self._error(role, n, f"needs the zone that uses {label}: give it with --timezone")

    def _refuse_mixture(self, stamps: dict[str, list[Stamp | None]], order: str) -> InputError:
        role, n = next(
            (role, n)
            for role in stamps
            for n, stamp in enumerate(stamps[role])
            if stamp and self.by_role[role][n] and not stamp.meanings[order].tzinfo
        )
        return self._error(role, n, "has no UTC offset, but other times do: give --timezone")

    def _error(self, role: str, n: int, complaint: str) -> InputError:
        message = f"the {role} {quoted(self._texts[role][n])} {complaint}"
        return self._table.source.error(message, self._table.lines[n])


def _stated_zone(table: Table) -> tzinfo | None:
    cells = table.columns["zone"][0].cells if "zone" in table.columns else []
    names = sorted({cell for cell in cells if not is_missing(cell)})
    zone = zone_named(names[0]) if len(names) == 1 else None
    if names and zone is None:
        table.source.note("the time zone column is not used: it does not name one IANA zone")
    return zone


def _joined(day: str, clock: str) -> str:
    if is_missing(day) or is_missing(clock):
        return ""
    # Spreadsheets give a date alone the time 00:00, and a time alone a date in 1899 or 1900.
    day = re.sub(r"[T ]0?0:00(:00)?$", "", day)
    clock = re.sub(r"^(1899-12-3\d|1900-01-01) ", "", clock.replace("1900-01-01 00:00:00", "24:00"))
    return f"{day} {clock}"


def _complaint(role: str, text: str) -> str:
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?( .*)?", text):
        return "is a spreadsheet's serial number: format the column as dates and save it again"
    if read_clock(text) is not None:
        return f"has no date: if another column has it, give --column {role}=DATE+TIME"
    return "is not a date and time: write it like 2024-03-31 18:30"
