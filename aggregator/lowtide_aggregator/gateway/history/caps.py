"""The log of caps on the chargers, which a grid operator may ask for as proof."""

import math
from dataclasses import astuple, dataclass

from lowtide_aggregator.gateway.history.database import Change, Database
from lowtide_aggregator.gateway.history.records import Sample

SETTLE_S = 60  # Every lease has ended by then, and every car has followed.
_MEAN_S = 60  # A meter lags the cars, so a single reading can show a draw that never was.


@dataclass
class _Episode:
    """A row of `caps`."""

    start_unix_s: int
    seen_unix_s: int
    ended: bool
    cap_w: int
    highest_w: int = 0
    settled_grid_w: int | None = None
    unwatched_s: int = 0

    def see(self, unix_s: int, draw_w: float) -> None:
        self.seen_unix_s, self.highest_w = unix_s, max(self.highest_w, round(draw_w))

    def note_settled(self, grid_w: float) -> None:
        self.settled_grid_w = max(self.settled_grid_w or 0, round(grid_w))

    def resume(self, unix_s: int) -> None:
        self.unwatched_s += max(unix_s - self.seen_unix_s, 0)

    def end(self) -> None:
        self.ended = True


class CapLog:
    """An episode lasts while the cap holds and stays the same."""

    def __init__(self, database: Database) -> None:
        rows = database.read("SELECT * FROM caps WHERE NOT ended")
        self._stored = [_Episode(*row) for row in rows]
        self._episode: _Episode | None = None
        self._ended: list[_Episode] = []
        self.has_news = False  # An episode has begun or ended since the last `change`.
        self._settled_s = self._mean_s = self._grid_ws = 0.0

    def follow(self, sample: Sample, cap_w: float, unheard_w: float) -> None:
        """`unheard_w` is the most that the chargers which are out of touch may be drawing."""
        unix_s, whole_w = int(sample.unix_s), round(cap_w) if math.isfinite(cap_w) else None
        if self._episode and self._episode.cap_w != whole_w:
            self._episode.see(unix_s, 0)
            self._end(self._episode)
            self._episode = None
        if whole_w is not None and not self._episode:
            self._begin(sample, whole_w)
        while self._stored:  # It ended unseen, so its end is when it was last known to hold.
            self._end(self._stored.pop())
        if not self._episode:
            return
        self._episode.see(unix_s, sample.ev_w)
        if sample.now_s - sample.seconds >= self._settled_s:
            surplus_w = max(-(sample.base_w or 0), 0)
            self._grid_ws += max(sample.ev_w + unheard_w - surplus_w, 0) * sample.seconds
            self._mean_s += sample.seconds
        if self._mean_s >= _MEAN_S:
            self._episode.note_settled(self._grid_ws / self._mean_s)
            self._mean_s = self._grid_ws = 0

    def change(self) -> Change:
        episodes = [*self._ended, *filter(None, [self._episode])]
        self._ended, self.has_news = [], False
        return "REPLACE INTO caps VALUES (?, ?, ?, ?, ?, ?, ?)", [*map(astuple, episodes)]

    def _begin(self, sample: Sample, cap_w: int) -> None:
        unix_s = int(sample.unix_s)
        if self._stored and self._stored[-1].cap_w == cap_w:
            self._episode = self._stored.pop()
            self._episode.resume(unix_s)
        else:
            self._episode = _Episode(unix_s, unix_s, False, cap_w)
        self._settled_s, self._mean_s, self._grid_ws = sample.now_s + SETTLE_S, 0, 0
        self.has_news = True

    def _end(self, episode: _Episode) -> None:
        episode.end()
        self._ended.append(episode)
        self.has_news = True
