"""Daylight saving, and the zone that a file's offsets imply."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

# Many zones share their rules. These have names that most readers know.
FAMILIAR = (
    *("America/Los_Angeles", "America/Denver", "America/Chicago", "America/New_York"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def is_skipped(moment: datetime) -> bool:
    """The clock jumped over this time in spring."""
    return _fold_s(moment) < 0


def is_repeated(moment: datetime) -> bool:
    """The clock showed this time twice in autumn."""
    return _fold_s(moment) > 0


def pinned(moment: datetime) -> datetime:
    """With a fixed offset. Python compares and subtracts times of one zone by the wall clock."""
    offset = moment.utcoffset()
    return moment.replace(tzinfo=timezone(offset) if offset else UTC, fold=0)


def implied_zone(moments: Sequence[datetime]) -> tzinfo | None:
    """A zone whose clock shows these times as they are written. None if all are UTC."""
    by_day = {(each.date(), each.utcoffset()): each for each in moments}
    if not any(offset for _, offset in by_day):
        return None
    if len({offset for _, offset in by_day}) > 1:
        for zone in _zones():
            if all(each.astimezone(zone).utcoffset() == at for (_, at), each in by_day.items()):
                return zone
    return min(moments).tzinfo


def _zones() -> Iterator[ZoneInfo]:
    yield from map(ZoneInfo, FAMILIAR)
    yield from map(ZoneInfo, sorted(available_timezones()))


def _fold_s(moment: datetime) -> float:
    if not isinstance(moment.tzinfo, ZoneInfo):
        return 0
    return moment.replace(fold=1).timestamp() - moment.replace(fold=0).timestamp()
