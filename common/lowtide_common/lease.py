"""A board's seat and grant, and the arithmetic that stops a late message from stretching a lease.

Leases end at a time on the gateway's clock. The board dates a welcome to the moment when it sent
its hello, so its idea of that clock is never behind, and a delay can only shorten a lease.
"""

import struct
from random import getrandbits

from lowtide_common.messages import PAGE_SEATS, Grants, Hello, Welcome

LEASE_S = 24
# After its lease a board waits this long before it draws more than its last grant. That gives the
# aggregator time to notice the silence and make room.
FALLBACK_HOLD_S = 18

_REPLY_S = 5
_RETRY_S = 10
_RESYNC_S = 3600  # A crystal drifts less than a second in this time.


class Lease:
    def __init__(self, now_s: int) -> None:
        self.epoch = 0
        self.seat = -1
        self.priority = 0
        self.sequence = 0
        self.serial = 0  # Of the grant that is held.
        self.grant_w = 0
        self.grant_known = False  # Whether any grant has arrived since boot.
        self.until_s = 0  # On the gateway's clock.
        self.ends_s = now_s  # On the board's clock.
        self.offset_s = 0  # The gateway's clock minus the board's.
        self.stale = True  # The gateway may not know this board.
        self._spent = 0  # Grants up to this serial were sent before the last welcome.
        self._nonce = 0
        self._hello_s = now_s - _RETRY_S

    def hello(self, now_s: int, held_w: int) -> "Hello | None":
        """A hello, when one is due."""
        wait_s = _REPLY_S if self.stale else _RESYNC_S if now_s < self.ends_s else _RETRY_S
        if now_s - self._hello_s < wait_s:
            return None
        self._nonce = getrandbits(29) + 1
        self._hello_s = now_s
        self.stale = False
        return Hello(self._nonce, held_w)

    def restart(self, now_s: int) -> None:
        """The link is back, so say hello at once."""
        self.stale, self._hello_s, self._nonce = True, now_s - _REPLY_S, 0

    def welcome(self, message: Welcome, now_s: int) -> bool:
        """Take a seat. A nonce of 0 only changes the priority."""
        if not message.nonce and message.epoch == self.epoch:
            self.priority = message.priority
        if not self._nonce or message.nonce != self._nonce or now_s - self._hello_s > _REPLY_S:
            return False
        if message.epoch != self.epoch:
            self.serial = self._spent = self.sequence = self.until_s = 0
        self._nonce = 0
        self.stale = False
        self.epoch, self.seat, self.priority = message.epoch, message.seat, message.priority
        self._spent = max(self._spent, message.serial)
        self.sequence = max(self.sequence, message.sequence)
        self.offset_s = message.clock_s - self._hello_s
        return True

    def renew(self, message: Grants, now_s: int) -> bool:
        """Take this board's grant from a page of the current epoch, unless it is old news."""
        page, place = divmod(self.seat, PAGE_SEATS)
        if message.serial <= max(self.serial, self._spent) or message.page != page:
            return False
        self.offset_s = max(self.offset_s, message.clock_s - now_s)
        if len(message.watts) < 4 * place + 4 or message.until_s - self.offset_s <= now_s:
            return False
        self.serial, self.until_s, self.grant_known = message.serial, message.until_s, True
        self.ends_s = message.until_s - self.offset_s
        self.grant_w = struct.unpack_from(">I", message.watts, 4 * place)[0]
        return True
