"""Load from before the gateway ran, added to a site's history and taught to its outlook."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import fmean
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ValidationError

from lowtide_aggregator import files
from lowtide_aggregator.control.calendar import offset_s
from lowtide_aggregator.control.policy import Auto
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.gateway import presence
from lowtide_aggregator.gateway.history.database import Change, Database
from lowtide_aggregator.gateway.history.records import (
    KEEP_S,
    MAX_ROWS,
    History,
    event_change,
    state_change,
)
from lowtide_aggregator.site import Site
from lowtide_common.auto import STEP_S
from lowtide_common.messages import EPOCH_UNIX_S

DAY_STEPS = 86400 // STEP_S
# Two of each day of the week. More gives no better first day.
_TAUGHT_STEPS = 14 * DAY_STEPS
_KEY = "imported"

Steps = Mapping[int, tuple[int, int]]  # Base and charging watts, by a quarter hour's Unix start.


@dataclass(frozen=True)
class Imported:
    """Counts of quarter hours."""

    added: int
    replaced: int  # An earlier import had other values.
    repeated: int  # An earlier import had the same.
    recorded: int  # The gateway has its own rows.
    unkept: int  # The history keeps nothing so old, or is full.
    taught: int  # 0 if the gateway's own outlook stays.


class _Stored(BaseModel):
    """Which rows of `load` were imported. All others are the gateway's, and are never touched."""

    version: Literal[1] = 1
    spans_unix_s: list[tuple[int, int]] = []


def import_load(site: Site, steps: Steps, name: str, now_unix_s: float, relearn: bool) -> Imported:
    """All in one transaction. `steps` lie in the past, and `name` says where they came from."""
    with _opened(site) as history:
        rows = {row[0]: row[1:] for row in history.database.read("SELECT * FROM load")}
        earlier = {unix_s: rows.pop(unix_s) for unix_s in imported_rows(history) & rows.keys()}
        recorded = {unix_s - unix_s % STEP_S for unix_s in rows}
        free = {unix_s: row for unix_s, row in steps.items() if unix_s not in recorded}
        again = free.keys() & earlier.keys()
        replaced = [unix_s for unix_s in again if free[unix_s] != earlier[unix_s]]
        # Beyond the room, pruning would drop the oldest rows, which may be the gateway's.
        room = max(0, MAX_ROWS["load"] - len(rows) - len(earlier))
        young = (unix_s for unix_s in free.keys() - again if unix_s >= now_unix_s - KEEP_S)
        added = sorted(young, reverse=True)[:room]
        changes: list[Change] = [
            ("INSERT INTO load VALUES (?, ?, ?)", [(each, *free[each]) for each in added]),
            ("REPLACE INTO load VALUES (?, ?, ?)", [(each, *free[each]) for each in replaced]),
            _imported_change(earlier.keys() | added),
        ]
        if written := len(added) + len(replaced):
            text = f"Imported {written / DAY_STEPS:.1f} days of load from {name}."
            changes.append(event_change(now_unix_s, text))

        taught: list[tuple[int, int]] = []
        before = history.state("outlook")
        # After a day the gateway has seen every hour, and knows of the cars what no export does.
        if relearn or len(recorded) < DAY_STEPS or not _fits(before, site):
            taught = sorted(_base_w(earlier | free | rows).items())[-_TAUGHT_STEPS:]
            outlook = _outlook(site, taught)
            changes.append(state_change("outlook", outlook))
            if before and before != outlook:
                changes.append(state_change("outlook.previous", before))
        history.database.write(changes)
    return Imported(
        added=len(added),
        replaced=len(replaced),
        repeated=len(again) - len(replaced),
        recorded=len(steps) - len(free),
        unkept=len(free) - len(again) - len(added),
        taught=len(taught),
    )


@contextmanager
def _opened(site: Site) -> Iterator[History]:
    # A running gateway would store its own outlook over the new one.
    with presence.only_gateway(site.path, "stop it, import, and start it again"):
        # Only a gateway may set a damaged file aside: it must know that its open grants are lost.
        database = Database(site.path / "history.db", may_set_aside=False)
        try:
            _check(database)
            files.give_to_owner(database.path)
            yield History(database)
        finally:
            database.close(wait_s=None)
    _check(database)


def _check(database: Database) -> None:
    if database.problem:
        raise LowtideError(
            f"{database.path}: nothing was imported ({database.problem}): check free space and "
            "permissions, or start the gateway once, which says what is wrong with its history"
        )


def imported_rows(history: History) -> set[int]:
    """The starts of the rows of `load` that were imported."""
    try:
        stored = _Stored.model_validate_json(history.state(_KEY) or "{}")
    except ValidationError:
        return set()  # Then every row counts as the gateway's, which loses nothing.
    return {unix_s for span in stored.spans_unix_s for unix_s in range(*span, STEP_S)}


def _imported_change(times_unix_s: set[int]) -> Change:
    starts = sorted(each for each in times_unix_s if each - STEP_S not in times_unix_s)
    ends = sorted(each + STEP_S for each in times_unix_s if each + STEP_S not in times_unix_s)
    stored = _Stored(spans_unix_s=list(zip(starts, ends, strict=True)))
    return state_change(_KEY, stored.model_dump_json().encode())


def _base_w(rows: Mapping[int, tuple[int | None, ...]]) -> dict[int, int]:
    """The mean of each quarter hour that has a base load."""
    found = defaultdict(list)
    for unix_s, (base_w, _) in rows.items():
        if base_w is not None:
            found[unix_s - unix_s % STEP_S].append(base_w)
    return {unix_s: round(fmean(each)) for unix_s, each in found.items()}


def _fits(outlook: bytes | None, site: Site) -> bool:
    try:
        return Auto(site.config.site.slot_s).restore(outlook or b"")
    except ValueError:
        return False


def _outlook(site: Site, steps_w: list[tuple[int, int]]) -> bytes:
    """The policy learns by the quarter hour, so one call for each serves any length of slot."""
    policy, zone = Auto(site.config.site.slot_s), ZoneInfo(site.config.site.timezone)
    known_s = {unix_s for unix_s, _ in steps_w}
    for unix_s, base_w in steps_w:
        time_s = unix_s - EPOCH_UNIX_S
        policy.open(time_s, time_s + offset_s(zone, time_s), base_w, None)
        policy.close((), 0, 0)
        if unix_s + STEP_S not in known_s:  # Or this reading would be learned for a whole slot.
            time_s += STEP_S
            policy.open(time_s, time_s + offset_s(zone, time_s), base_w, None)
    return policy.dump()
