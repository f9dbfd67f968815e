"""The keys `months`, `days` and `hours`, which choose times on the site's clock."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from lowtide_aggregator.control.arrays import Mask
from lowtide_aggregator.settings import Section
from lowtide_common.auto import STEP_S

QUARTERS = 86400 // STEP_S
PER_HOUR = 3600 // STEP_S
# The module `calendar` has them in the machine's language.
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_CLOCK = re.compile(r"([01]?[0-9]|2[0-4])(?:[:.](00|15|30|45))?")
_DASH = re.compile("[-–—]")

Span = Callable[[list[str]], tuple[int, int]]  # From its ends to its start and its length.


def _of_names(names: Sequence[str]) -> Span:
    def span(ends: list[str]) -> tuple[int, int]:
        first, last = (
            [name[: max(3, len(end))] for name in names].index(end) for end in (ends[0], ends[-1])
        )
        return first, (last - first) % len(names) + 1

    return span


def _of_clock(ends: list[str]) -> tuple[int, int]:
    start, end = map(_quarter, ends)
    if start == end:
        raise ValueError
    return start, (end - start) % QUARTERS or QUARTERS


def _quarter(text: str) -> int:
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError
    quarter = int(found[1]) * PER_HOUR + int(found[2] or 0) * 60 // STEP_S
    if quarter > QUARTERS:
        raise ValueError
    return quarter


def _chosen(span: Span, count: int, cure: str) -> PlainValidator:
    """Reads spans with commas between them, or in a list. A span may run round the end."""

    def read(value: Any) -> frozenset[int]:
        parts = value if isinstance(value, list) else [value]
        if not all(isinstance(part, str) for part in parts):
            raise ValueError(cure)
        chosen: set[int] = set()
        for text in ",".join(parts).lower().split(","):
            ends = [end.strip() for end in _DASH.split(text, maxsplit=1)]
            try:
                start, length = span(ends)
            except ValueError:
                raise ValueError(cure) from None
            chosen.update((start + each) % count for each in range(length))
        return frozenset(chosen)

    return PlainValidator(read)


class Times(Section):
    """A time is chosen if its own month, day and hour all are. Each is counted from 0."""

    months: Annotated[
        frozenset[int],
        _chosen(_of_names(_MONTHS), 12, 'give months such as "nov-mar" or "jan, jul"'),
    ] = frozenset(range(12))
    days: Annotated[
        frozenset[int], _chosen(_of_names(_DAYS), 7, 'give days such as "mon-fri" or "sat, sun"')
    ] = frozenset(range(7))
    hours: Annotated[  # Held as quarter hours.
        frozenset[int],
        _chosen(
            _of_clock,
            QUARTERS,
            'give a start and an end on quarter hours, such as "22:00-06:30" or "07-09, 17-20"',
        ),
    ] = frozenset(range(QUARTERS))

    @property
    def chosen(self) -> Mask:
        """By month, weekday and quarter hour."""
        chosen = np.zeros((12, 7, QUARTERS), bool)
        chosen[np.ix_(list(self.months), list(self.days), list(self.hours))] = True
        return chosen

    @property
    def in_words(self) -> str:
        hours = (f"{_clock(start)}-{_clock(end)}" for start, end in _runs(self.hours, QUARTERS))
        parts = (", ".join(hours), _named(self.days, _DAYS), _named(self.months, _MONTHS))
        words = (
            f"{word} {part}" for word, part in zip(("at", "on", "in"), parts, strict=True) if part
        )
        return " ".join(words) or "at all times"


def _runs(chosen: frozenset[int], count: int) -> Iterator[tuple[int, int]]:
    """The start of each run, and the first after it. There are none if all are chosen."""
    for start in sorted(each for each in chosen if (each - 1) % count not in chosen):
        end = start + 1
        while end % count in chosen:
            end += 1
        yield start, (end - 1) % count + 1


def _named(chosen: frozenset[int], names: Sequence[str]) -> str:
    ends = (dict.fromkeys((start, end - 1)) for start, end in _runs(chosen, len(names)))
    return ", ".join("-".join(names[each][:3].title() for each in pair) for pair in ends)


def _clock(quarter: int) -> str:
    return f"{quarter // PER_HOUR:02}:{quarter % PER_HOUR * STEP_S // 60:02}"
