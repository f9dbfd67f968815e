"""When to ask a service, and for which days."""

from collections.abc import Container
from datetime import date
from math import inf

from lowtide_aggregator.tariffs.market import DAY, Days, day_of, hour_s
from lowtide_aggregator.tariffs.source import Service
from lowtide_common.auto import STEP_S

PAST_DAYS = 7
PAUSE_S = 10  # Between any two requests.
AWAITED_S = 900  # Between requests for a coming day that is not yet whole.
AGAIN_S = 6 * 3600  # For corrections, and for a past day that is not whole.
RETRY_S = (60, 1800)  # The first and the longest wait after a failure.
LATE_S = 4 * 3600  # After the usual hour of publication.
_LONGEST_S = 86400  # That a service can have us wait.


class Schedule:
    """Times are Unix seconds, and may jump. `lag_s` keeps sites from all asking at once."""

    def __init__(self, service: Service, lag_s: float) -> None:
        self._service, self._lag_s = service, lag_s
        self._answered_s: dict[date, float] = {}
        self._asked_s, self._pause_s, self._retry_s = -inf, 0.0, 0.0

    def due(self, known: Container[int], now_s: float) -> Days | None:
        if abs(now_s - self._asked_s) < self._pause_s:
            return None
        today = day_of(now_s)
        coming = (
            [today, today + DAY] if now_s >= self._published_s(today) + self._lag_s else [today]
        )
        due = [
            day
            for day in coming
            if self._age_s(day, now_s) >= (AGAIN_S if _is_whole(day, known) else AWAITED_S)
        ]
        are_past = not due
        if are_past:
            past = (today - count * DAY for count in range(1, PAST_DAYS + 1))
            due = [d for d in past if self._age_s(d, now_s) >= AGAIN_S and not _is_whole(d, known)]
        if self._service.ONE_DAY_AT_A_TIME:
            due = due[:1]
        return Days(min(due), max(due), are_past) if due else None

    def answered(self, days: Days, now_s: float) -> None:
        self._asked_s, self._pause_s, self._retry_s = now_s, PAUSE_S, 0
        recent = {d: at_s for d, at_s in self._answered_s.items() if abs(now_s - at_s) < _LONGEST_S}
        self._answered_s = recent | dict.fromkeys(days.each, now_s)

    def failed(self, retry_after_s: float, now_s: float) -> None:
        self._retry_s = min(max(2 * self._retry_s, RETRY_S[0]), RETRY_S[1])
        self._asked_s, self._pause_s = now_s, max(self._retry_s, min(retry_after_s, _LONGEST_S))

    def overdue_s(self, known: Container[int], now_s: float) -> int | None:
        """The first coming quarter hour whose price should be out, but was asked for in vain."""
        today = day_of(now_s)
        last = today + DAY if now_s >= self._published_s(today) + LATE_S else today
        for start_s in Days(today, last).starts_s:
            if start_s + STEP_S > now_s and start_s not in known:
                return start_s if day_of(start_s) in self._answered_s else None
        return None

    def _published_s(self, today: date) -> int:
        return hour_s(today, self._service.PUBLISHED_HOUR)

    def _age_s(self, day: date, now_s: float) -> float:
        return abs(now_s - self._answered_s.get(day, -inf))


def _is_whole(day: date, known: Container[int]) -> bool:
    return all(start_s in known for start_s in Days(day, day).starts_s)
