"""The market's days. They run on Central European Time, also in Finland and in Britain."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from lowtide_common.auto import STEP_S

DAY = timedelta(days=1)
_ZONE = ZoneInfo("Europe/Brussels")


class Days(NamedTuple):
    first: date
    last: date
    are_past: bool = False

    @property
    def starts_s(self) -> range:
        """Of their quarter hours, of which a day has 92, 96 or 100."""
        return range(hour_s(self.first), hour_s(self.last + DAY), STEP_S)

    @property
    def each(self) -> list[date]:
        return [self.first + count * DAY for count in range((self.last - self.first).days + 1)]


def day_of(unix_s: float) -> date:
    return datetime.fromtimestamp(unix_s, _ZONE).date()


def hour_s(day: date, hour: int = 0) -> int:
    return int(datetime.combine(day, time(hour), _ZONE).timestamp())
