"""The seats: each enrolled board, and what it last said."""

from collections.abc import Sequence

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.ratings import Charger, Ratings
from lowtide_common import messages

_LONGEST_SILENCE_S = 30 * 86400


class Roster:
    """A board keeps its seat for as long as the gateway runs. Arrays are indexed by seat."""

    def __init__(self) -> None:
        self.chargers: list[Charger] = []
        self.seats: dict[str, int] = {}
        self.ratings = Ratings([])
        self.heard_s: Floats = np.zeros(0)
        self.paused: Mask = np.zeros(0, bool)
        self.state: Ints = np.zeros(0, np.int64)
        self.flags: Ints = np.zeros(0, np.int64)
        self.draw_w: Ints = np.zeros(0, np.int64)
        self.sequence: Ints = np.zeros(0, np.int64)
        self.wish: Ints = np.zeros(0, np.int64)  # The last wish that the board took.
        self.energy_wh: Ints = np.zeros(0, np.int64)  # Since the gateway started.
        self.counter_wh: Ints = np.zeros(0, np.int64)  # The board's own count, or -1.

    def __len__(self) -> int:
        return len(self.chargers)

    def enrol(self, chargers: Sequence[Charger]) -> None:
        """Make these the enrolled boards. A board left out keeps an empty seat."""
        for name in self.seats.keys() - {charger.name for charger in chargers}:
            seat = self.seats.pop(name)
            self.chargers[seat] = Charger("", max_a=0)
        for charger in chargers:
            seat = self.seats.setdefault(charger.name, len(self.chargers))
            self.chargers[seat : seat + 1] = [charger]
        self.ratings = Ratings(self.chargers)
        grow(self, len(self), heard_s=-np.inf, counter_wh=-1)

    def hear(self, seat: int, status: messages.Status, now_s: float) -> bool:
        """Take a status, unless it is older than the last one."""
        if status.sequence <= self.sequence[seat] or status.state > messages.FAULT:
            return False
        max_w = int(self.ratings.max_w[seat])
        counter_wh = int(self.counter_wh[seat])
        if counter_wh >= 0:
            # The counter starts again when the board reboots.
            rebooted = status.energy_wh < counter_wh
            added_wh = status.energy_wh - (0 if rebooted else counter_wh)
            silent_s = min(now_s - self.heard_s[seat], _LONGEST_SILENCE_S)
            possible_wh = int(max_w * (silent_s + 2) / 3000)  # A fifth over its rating.
            self.energy_wh[seat] += min(added_wh, possible_wh)
        self.counter_wh[seat] = status.energy_wh
        self.heard_s[seat] = now_s
        self.sequence[seat] = status.sequence
        self.state[seat] = status.state
        self.flags[seat] = status.flags
        self.draw_w[seat] = min(status.draw_w, max_w)
        self.wish[seat] = status.wish
        return True

    def pause(self, seat: int, paused: bool = True) -> None:
        self.paused[seat] = paused

    def restore(self, seat: int, paused: bool, counter_wh: int) -> None:
        """Take up what an earlier gateway knew, so that the energy since then counts too."""
        self.paused[seat], self.counter_wh[seat] = paused, counter_wh

    def wanting(self) -> Mask:
        wanting: Mask = (self.state == messages.WAITING) | (self.state == messages.CHARGING)
        return wanting


def grow(owner: object, seats: int, **fill: float) -> None:
    """Lengthen every per-seat array of `owner`, with zeros unless `fill` says otherwise."""
    for name, values in list(vars(owner).items()):
        if isinstance(values, np.ndarray):
            added = np.full(seats - len(values), fill.get(name, 0), values.dtype)
            setattr(owner, name, np.concatenate([values, added]))
