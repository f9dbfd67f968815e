"""A grant and its end, with the arithmetic that stops a late message from stretching a lease.

Leases end at a time on the gateway's clock. The board dates a welcome to the moment when it sent
its hello, so its idea of that clock is never behind, and a delay can only shorten a lease.
"""

import struct

from lowtide_common import const
from lowtide_common.messages import PAGE_SEATS, Grants, Welcome

LEASE_S = const(24)
# After its lease a board waits this long before it draws more than its last grant. That gives the
# aggregator time to notice the silence and make room.
FALLBACK_HOLD_S = const(18)


class Lease:
    def __init__(self, now_s: int) -> None:
        self.serial = 0  # Of the grant that is held.
        self.grant_w = 0
        self.grant_known = False  # Whether any grant has arrived since boot.
        self.until_s = 0  # On the gateway's clock.
        self.ends_s = now_s  # On the board's clock.
        self.offset_s = 0  # The gateway's clock minus the board's.
        self._spent = 0  # Grants up to this serial were sent before the last welcome.

    def welcome(self, message: Welcome, hello_s: int, is_new_epoch: bool) -> None:
        if is_new_epoch:
            self.serial = self._spent = self.until_s = 0
        self._spent = max(self._spent, message.serial)
        self.offset_s = message.clock_s - hello_s

    def renew(self, message: Grants, seat: int, now_s: int) -> bool:
        """Take a seat's grant from a page of the current epoch, unless it is old news."""
        page, place = divmod(seat, PAGE_SEATS)
        if message.serial <= max(self.serial, self._spent) or message.page != page:
            return False
        self.offset_s = max(self.offset_s, message.clock_s - now_s)
        if len(message.watts) < 4 * place + 4 or message.until_s - self.offset_s <= now_s:
            return False
        self.serial, self.until_s, self.grant_known = message.serial, message.until_s, True
        self.ends_s = message.until_s - self.offset_s
        self.grant_w = struct.unpack_from(">I", message.watts, 4 * place)[0]
        return True

    def give_up(self) -> None:
        """The car that the grant was for has left."""
        self.grant_w = 0
