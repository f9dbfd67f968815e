"""Prices as sources give them, for spans of any length, and their cut into quarter hours."""

import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lowtide_aggregator.meters.values import excerpt, number
from lowtide_common.auto import STEP_S

KWH_PER_MWH = 1000
_LONGEST_S = 3600  # For a price that is given without an end.
_LAST_S = 2**33  # A larger count of Unix seconds is one of milliseconds.
# Per kWh, about twice the highest price that Europe's auction allows. More is in a wrong unit.
_MOST = {"EUR": 10, "GBP": 10, "CHF": 10, "PLN": 50, "RON": 50, "DKK": 75, "NOK": 120, "SEK": 120}
MOST_ELSEWHERE = 100_000


class Interval(NamedTuple):
    start_s: float
    end_s: float
    price: float | None  # Per kWh. Zero is a price like any other.


def quarters(intervals: Iterable[Interval], within: range, currency: str) -> dict[int, float]:
    """The mean price of each quarter hour that is wholly covered. A later interval overwrites."""
    by_minute = np.full(len(within) * STEP_S // 60, np.nan)
    for start_s, end_s, price in intervals:
        if end_s <= start_s:
            raise ValueError("a price does not end after it starts")
        if price is None:
            continue
        if abs(price) > _MOST.get(currency, MOST_ELSEWHERE):
            raise ValueError(f"a price is {price:.6g} {currency} a kWh, which is beyond belief")
        first, end = (max(round((each - within.start) / 60), 0) for each in (start_s, end_s))
        by_minute[first:end] = price
    means = by_minute.reshape(len(within), -1).mean(axis=1).round(8)
    return {within[at]: means.item(at) for at in np.flatnonzero(np.isfinite(means)).tolist()}


def with_ends(by_start: Mapping[float, float | None]) -> Iterator[Interval]:
    """Each price lasts until the next. A longer gap than those around it is a hole."""
    starts_s = sorted(by_start)
    gaps_s = [0, *(later - earlier for earlier, later in pairwise(starts_s)), 0, 0]
    for at, start_s in enumerate(starts_s):
        before_s, own_s, after_s = gaps_s[at : at + 3]
        lengths_s = [each for each in (own_s, max(before_s, after_s)) if each] or [STEP_S]
        yield Interval(start_s, start_s + min(*lengths_s, _LONGEST_S), by_start[start_s])


def document(body: bytes) -> object:
    try:
        return json.loads(body, parse_int=float)
    except (ValueError, RecursionError):
        raise ValueError(f"{excerpt(body[:80].decode(errors='replace'))} is not JSON") from None


def at(found: object, *keys: str) -> Any:
    for key in keys:
        if not isinstance(found, dict) or key not in found:
            raise ValueError(f"{key} is missing from {excerpt(found)}")
        found = found[key]
    return found


def listed(found: object, *keys: str) -> list[Any]:
    if not isinstance(items := at(found, *keys), list):
        raise ValueError(f"{keys[-1]} is {excerpt(items)}, not a list")
    return items


def price_of(value: object, per_kwh: float = 1) -> float | None:
    """`per_kwh` is the figure that stands for a price of 1 a kWh."""
    return None if value is None else number(value, "a price") / per_kwh


def unix_s(value: object) -> float:
    if isinstance(value, float) and 0 <= value < _LAST_S:
        return value
    try:
        if (time := datetime.fromisoformat(str(value))).tzinfo:
            return time.timestamp()
    except ValueError:
        pass
    raise ValueError(f"{excerpt(value)} is not a time with an offset, nor Unix seconds")


def check_currency(stated: object, wanted: str) -> None:
    if stated is not None and stated != wanted:
        raise ValueError(f"the prices are in {excerpt(stated)}, not in {wanted}")
