"""Past load, read back so that a capacity tariff knows the month's peak after a start."""

from collections.abc import Iterator
from typing import NamedTuple

from lowtide_aggregator.gateway.history.imports import imported_rows
from lowtide_aggregator.gateway.history.recorder import ROW_S
from lowtide_aggregator.gateway.history.records import History
from lowtide_common.auto import STEP_S

_PAST_S = 45 * 86400  # A month, and the two weeks from which the base load's usual peak is taken.


class Span(NamedTuple):
    from_s: float
    seconds: float
    total_w: float
    base_w: float


def metered_spans(history: History, now_unix_s: float, slot_s: int) -> Iterator[Span]:
    """The rows of `load` that have a base load, each with the time that it covers."""
    query = "SELECT * FROM load WHERE unix_s >= ? AND unix_s < ? ORDER BY unix_s"
    rows = history.database.read(query, [now_unix_s - _PAST_S, now_unix_s])
    starts_s = [row[0] for row in rows]
    imported = imported_rows(history)
    neighbours_s = zip(starts_s[:1] + starts_s, [*starts_s[1:], now_unix_s], strict=False)
    for (start_s, base_w, ev_w), (before_s, next_s) in zip(rows, neighbours_s, strict=False):
        # A row's length is not stored, and it follows the slot's, which may have been changed.
        most_s = STEP_S if start_s in imported else min(ROW_S, max(slot_s, start_s - before_s))
        if base_w is not None:
            yield Span(start_s, min(most_s, next_s - start_s), base_w + ev_w, base_w)
