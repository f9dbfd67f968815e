"""The chart's data: load since the start of yesterday, a day of the outlook, and prices."""

import json
import math
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime, time, timedelta
from statistics import fmean
from typing import Any

from lowtide_aggregator.gateway.history.records import History, LoadRow
from lowtide_aggregator.gateway.view import View
from lowtide_aggregator.tariffs import Book
from lowtide_common.auto import STEP_S

BAR_S = 900
_AHEAD_S = 86400

_Clock = Callable[[float], str]


def key(view: View) -> int:
    """The chart is made anew when this changes."""
    return int(view.time.timestamp()) // 60


def as_json(view: View, history: History, book: Book | None = None) -> str:
    def clock(unix_s: float) -> str:
        # Plotly knows no time zones, so it is given the site's wall clock.
        return f"{datetime.fromtimestamp(unix_s, view.time.tzinfo):%Y-%m-%d %H:%M:%S}"

    now_s = view.time.timestamp()
    since = datetime.combine(view.time.date() - timedelta(days=1), time(), view.time.tzinfo)
    bars: dict[str, list[LoadRow]] = defaultdict(list)
    for row in (*history.load(since), LoadRow(view.time, view.base_w, view.ev_w)):
        if (start_s := row.start.timestamp()) <= now_s:
            # The hour that repeats when the clocks go back shares its bars.
            bars[clock(start_s // BAR_S * BAR_S + BAR_S / 2)].append(row)
    step_s, first_s = view.outlook_step_s, view.outlook_start.timestamp()
    outlook = {
        clock(first_s + (step + 0.5) * step_s): _kw([load_w])
        for step, load_w in enumerate(view.outlook_w.tolist())
        if now_s < first_s + (step + 1) * step_s <= now_s + _AHEAD_S
    }
    tariff = _prices(book, int(since.timestamp()), now_s, clock) if book else {}
    if len(view.ahead.free_w):
        times = _middles(view.ahead.start_unix_s, now_s, clock)
        free = dict(zip(times, view.ahead.free_w.tolist(), strict=False))
        tariff["free_times"] = list(free)
        tariff["free_kw"] = [_kw([w]) if math.isfinite(w) else None for w in free.values()]
    return json.dumps(
        {
            "since": clock(since.timestamp()),
            "now": clock(now_s),
            "until": clock(now_s + (_AHEAD_S if outlook or tariff else _AHEAD_S / 12)),
            "bar_s": BAR_S,
            "times": list(bars),
            "base_kw": [_kw([row.base_w for row in rows]) for rows in bars.values()],
            "ev_kw": [_kw([row.ev_w for row in rows]) for rows in bars.values()],
            "outlook_times": list(outlook),
            "outlook_kw": list(outlook.values()),
            "limit_kw": _kw([view.limit_w]),
            **tariff,
        }
    )


def _prices(book: Book, first_s: int, now_s: float, clock: _Clock) -> dict[str, list[Any]]:
    times = _middles(first_s, now_s, clock)
    if not (prices := book.quote(first_s, len(times))):
        return {}
    steps = zip(prices.buy.round(4).tolist(), prices.published.tolist(), strict=True)
    by_time = dict(zip(times, steps, strict=True))
    return {
        "price_times": list(by_time),
        "price": [price if published else None for price, published in by_time.values()],
        "estimated_price": [None if published else price for price, published in by_time.values()],
    }


def _middles(first_s: int, now_s: float, clock: _Clock) -> list[str]:
    """Of the quarter hours from this one to the chart's end."""
    return [clock(s + STEP_S / 2) for s in range(first_s, int(now_s + _AHEAD_S), STEP_S)]


def _kw(watts: list[float | None]) -> float | None:
    known = [each for each in watts if each is not None]
    return round(fmean(known) / 1000, 2) if known else None
