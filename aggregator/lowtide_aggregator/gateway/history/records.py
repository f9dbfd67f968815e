"""What the gateway remembers, and for how long."""

from dataclasses import dataclass
from datetime import UTC, datetime

from lowtide_aggregator.gateway.history.database import Change, Database

KEEP_S = 400 * 86400
MAX_ROWS = {"load": 200_000, "sessions": 4_000_000, "events": 10_000}


@dataclass(frozen=True)
class LoadRow:
    """Mean power from `start` to the next row. `base_w` is None while the meter was lost."""

    start: datetime
    base_w: int | None
    ev_w: int


@dataclass(frozen=True)
class SessionRow:
    name: str
    arrived: datetime
    left: datetime | None
    energy_wh: int


@dataclass(frozen=True)
class EventRow:
    time: datetime
    text: str


class History:
    """Queries are safe from any thread."""

    def __init__(self, database: Database) -> None:
        self.database = database

    def load(self, since: datetime) -> list[LoadRow]:
        query = "SELECT * FROM load WHERE unix_s >= ? ORDER BY unix_s"
        rows = self.database.read(query, [since.timestamp()])
        return [LoadRow(_time(unix_s), base_w, ev_w) for unix_s, base_w, ev_w in rows]

    def sessions(self, since: datetime, until: datetime) -> list[SessionRow]:
        """Those that began in this span."""
        query = "SELECT * FROM sessions WHERE arrived_unix_s >= ? AND arrived_unix_s < ?"
        rows = self.database.read(query, [since.timestamp(), until.timestamp()])
        return [
            SessionRow(name, _time(arrived_s), None if left_s is None else _time(left_s), energy_wh)
            for arrived_s, name, left_s, energy_wh in rows
        ]

    def events(self, count: int) -> list[EventRow]:
        """The latest first."""
        query = "SELECT unix_s, text FROM events ORDER BY id DESC LIMIT ?"
        return [
            EventRow(_time(unix_s), text) for unix_s, text in self.database.read(query, [count])
        ]

    def state(self, key: str) -> bytes | None:
        rows = self.database.read("SELECT value FROM state WHERE key = ?", [key])
        return bytes(rows[0][0]) if rows else None

    def save_state(self, key: str, value: bytes) -> None:
        self.database.write([state_change(key, value)])

    def note(self, unix_s: float, text: str) -> None:
        self.database.write([event_change(unix_s, text)])

    def prune(self) -> None:
        """Age counts from the newest rows but a day's worth, so a wrong clock erases nothing."""
        newest = "(SELECT unix_s FROM load ORDER BY unix_s DESC LIMIT 1 OFFSET 288)"
        changes: list[Change] = []
        for table, column in (("load", "unix_s"), ("sessions", "arrived_unix_s"), ("events", "id")):
            last = f"(SELECT {column} FROM {table} ORDER BY {column} DESC LIMIT 1 OFFSET ?)"
            changes.append((f"DELETE FROM {table} WHERE {column} <= {last}", [[MAX_ROWS[table]]]))
            if table != "events":
                changes.append((f"DELETE FROM {table} WHERE {column} < {newest} - ?", [[KEEP_S]]))
        self.database.write(changes)


def state_change(key: str, value: bytes) -> Change:
    return "REPLACE INTO state VALUES (?, ?)", [(key, value)]


def event_change(unix_s: float, text: str) -> Change:
    return "INSERT INTO events (unix_s, text) VALUES (?, ?)", [(int(unix_s), text)]


def _time(unix_s: int) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)
