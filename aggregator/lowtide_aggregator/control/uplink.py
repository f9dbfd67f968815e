"""A site's seat at its parent: the lease, the share of power that it gives, and the statuses."""

import math
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_common import messages
from lowtide_common.lease import Lease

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


class Uplink:
    def __init__(self) -> None:
        self.lease = Lease(0)
        self.call: messages.Call | None = None  # The parent's latest.
        self._obeyed = (0, 0, 0)  # Serial, end and power.
        self._told: tuple[int, ...] | None = None
        self._knocked_s = 0.0

    def attached(self, now_s: float) -> bool:
        return self.lease.ends_s - now_s > _WIND_DOWN_S

    def hear(self, message: tuple[int, ...], now_s: float) -> bool:
        """Take what concerns the seat. True for any message from the parent that gave it."""
        lease = self.lease
        if isinstance(message, messages.Welcome):
            known = message.epoch == lease.epoch
            if lease.welcome(message, int(now_s)):
                self._told = None
                if not known:
                    self.call, self._obeyed = None, (0, 0, 0)
        elif message[0] != lease.epoch:
            lease.stale = True
            return False
        elif isinstance(message, messages.Grants):
            if lease.renew(message, int(now_s)) and message.report:
                self._told = None
        elif isinstance(message, messages.Call) and message.step_w and message.top:
            is_new = not self.call or message.auction > self.call.auction
            self.call = message if is_new else self.call
        return True

    def left_s(self, now_s: float) -> float:
        """How long the slot of the parent's latest call still runs."""
        return self.call.ends_s - self.lease.offset_s - now_s if self.call else -math.inf

    def hello(self, now_s: float, held_w: int) -> messages.Hello | None:
        lease = self.lease
        if now_s < START_S and not lease.epoch and now_s - self._knocked_s >= _KNOCK_S:
            self._knocked_s = now_s
            lease.restart(int(now_s))  # The first hello may have gone before the link was up.
        if lease.epoch and self.left_s(now_s) < -_KNOCK_S:
            lease.stale = True  # A call was lost, and the parent repeats it after a hello.
        return lease.hello(int(now_s), held_w)

    def confirm(self, needed_w: int) -> None:
        """Vouch for the latest grant, if it covers `needed_w`."""
        lease = self.lease
        if needed_w <= lease.grant_w:
            self._obeyed = (lease.serial, lease.until_s, lease.grant_w)

    def status(self, draft: messages.Status, now_s: float) -> messages.Status | None:
        """`draft` with the lease filled in, if it is news or the parent has asked."""
        lease, (serial, until_s, obeyed_w) = self.lease, self._obeyed
        flags = draft.flags | messages.ON_FALLBACK * (now_s >= lease.ends_s)
        news = (draft.state, flags, obeyed_w, draft.auction, draft.bid_w, draft.draw_w // 1000)
        if not lease.epoch or news == self._told:
            return None
        self._told = news
        lease.sequence += 1
        return draft._replace(
            epoch=lease.epoch, sequence=lease.sequence, serial=serial, until_s=until_s, flags=flags
        )
