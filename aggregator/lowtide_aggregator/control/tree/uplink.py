"""A site's seat at its parent: what a share of power allows, and how long it lasts."""

import math
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_common import messages
from lowtide_common.seat import Seat

_WIND_DOWN_S = 4  # Before the parent's lease ends, boards get one that keeps to the budget.
START_S = 6  # How long a gateway that starts waits for its old share.
_KNOCK_S = 2


@dataclass(frozen=True)
class Parent:
    name: str  # This site's name there.
    fallback_w: int  # The parent always counts at least this much for the site.
    phases: tuple[int, ...] = ()  # It counts the site evenly on these. Empty: only in total.

    def caps_w(self, share_w: int) -> Floats:
        """What a share allows in total and on each phase."""
        if not self.phases:
            return np.array([share_w, *[math.inf] * 3])
        each_w = share_w / len(self.phases)
        return np.array([share_w, *(each_w * (phase in self.phases) for phase in (1, 2, 3))])

    def share_for_w(self, load_w: Floats) -> int:
        """The share that covers a load, given in total and on each phase."""
        phase_w = (load_w[phase] * len(self.phases) for phase in self.phases)
        return round(float(max([load_w[0], *phase_w])))


class Uplink(Seat):
    def __init__(self) -> None:
        super().__init__(0)
        self._knocked_s = 0

    def attached(self, now_s: float) -> bool:
        return self.lease.ends_s - now_s > _WIND_DOWN_S

    def left_s(self, now_s: float) -> float:
        """How long the slot of the parent's latest call still runs."""
        return self.call.ends_s - self.lease.offset_s - now_s if self.call else -math.inf

    def hello(self, now_s: int, held_w: int) -> messages.Hello | None:
        if now_s < START_S and not self.epoch and now_s - self._knocked_s >= _KNOCK_S:
            self._knocked_s = now_s
            self.rejoin(now_s)  # The first hello may have gone before the link was up.
        return super().hello(now_s, held_w)
