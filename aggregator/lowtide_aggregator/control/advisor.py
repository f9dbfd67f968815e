"""Tells each board what only the gateway knows: its car's real power, and that time is short."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_aggregator.control.roster import Roster
from lowtide_common import messages

_REPEAT_S = 60  # Until the board says the same. One with older firmware never does.


class Advisor:
    def __init__(self, roster: Roster, epoch: int) -> None:
        self._told: Ints = np.zeros(0, np.int64)  # By seat: the step, negated if time is short.
        self._told_s: Floats = np.zeros(0)
        self._roster, self._epoch = roster, epoch

    def add_seats(self) -> None:
        grow(self, len(self._roster))

    def advice(self, step_w: Ints, short: Mask, now_s: float) -> dict[int, messages.Advice]:
        """By seat. `step_w` is 0 where nothing is known."""
        roster, needs = self._roster, self._roster.needs
        echo_w = np.where(needs.step_w, needs.step_w, roster.layout.step_w)
        differs = (step_w > 0) & (step_w != echo_w) | (short != needs.has(messages.SHORT))
        differs &= roster.state != messages.NO_CAR
        self._told[~differs] = 0
        if not differs.any():
            return {}
        news = (step_w + 1) * np.where(short, -1, 1)
        seats = np.flatnonzero(
            differs & ((news != self._told) | (now_s >= self._told_s + _REPEAT_S))
        )
        self._told[seats], self._told_s[seats] = news[seats], now_s
        return {
            seat: messages.Advice(self._epoch, int(step_w[seat]), int(short[seat]))
            for seat in seats.tolist()
        }
