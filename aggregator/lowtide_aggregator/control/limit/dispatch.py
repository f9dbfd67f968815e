"""Hands out grants and renews leases, within the limit."""

import logging
import math
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.auction.clearing import ranking
from lowtide_aggregator.control.auction.market import Market
from lowtide_aggregator.control.limit.allocation import Stagger, next_grants_w, targets_w
from lowtide_aggregator.control.limit.ledger import Ledger
from lowtide_aggregator.control.limit.supply import Supply, total_w
from lowtide_aggregator.control.roster import Roster
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages
from lowtide_common.messages import PAGE_SEATS

QUIET_RENEWALS = 8  # With no limit to account for, boards report on one renewal in so many.

log = logging.getLogger("lowtide")


class Share(NamedTuple):
    """What a parent allows a sub-aggregator's chargers."""

    cap_w: Floats  # In total and on each phase.
    last_s: float  # No lease may end later.
    rising: bool  # More is on its way, so new cars wait for it instead of crowding out others.


_WHOLE = Share(np.full(4, math.inf), math.inf, False)


class Dispatcher:
    def __init__(
        self, roster: Roster, market: Market, supply: Supply, timing: Timing, epoch: int
    ) -> None:
        self.ledger = Ledger()
        self.target_w: Ints = np.zeros(0, np.int64)  # What is wanted and fits under the limit.
        self.counted_w: Ints = np.zeros(0, np.int64)  # The most that each board may be drawing.
        self.floor_w: Ints = np.zeros(0, np.int64)  # What it may draw without any grant.
        self._unleased: set[int] = set()
        self._restarting: set[int] = set()
        self._renewed_s, self._last_s = -math.inf, math.inf
        self._roster, self._market, self._supply = roster, market, supply
        self._timing, self._epoch = timing, epoch
        self._stagger = Stagger(timing.stagger_s)
        self._renewals = self._until_s = 0
        self._spare_w = 0.0
        self._quiet_s = -math.inf  # When reports were last rare.

    def add_seats(self, now_s: float) -> None:
        self.ledger.add_seats(self._roster.ratings, now_s)
        self.target_w = np.pad(self.target_w, (0, len(self._roster) - len(self.target_w)))
        self.counted_w = self.ledger.held_w(now_s)
        self.floor_w = self._roster.ratings.fallback_w

    def renew_soon(self, seat: int) -> None:
        """This board has no lease, and should not wait for the next renewal."""
        self._unleased.add(seat)

    def restart(self, seat: int) -> None:
        """This board must queue for a staggered start again."""
        self._restarting.add(seat)

    def in_touch(self, now_s: float) -> Mask:
        return self._roster.heard_s > now_s - self._report_s(now_s) - self._timing.lease_s

    def unsure_w(self, now_s: float) -> int:
        """The power granted to boards whose report is overdue."""
        overdue = self._roster.heard_s < now_s - self._report_s(now_s) - 2
        return int(self.counted_w[overdue & self.in_touch(now_s)].sum())

    def dispatch(self, now_s: float, share: Share = _WHOLE) -> list[messages.Grants]:
        roster, ledger, market = self._roster, self.ledger, self._market
        ratings, base = roster.ratings, self._supply.base
        renewing = self._is_renewal_due(share, now_s)
        if renewing:
            self._until_s = int(now_s) + self._timing.lease_s
        until_s = int(min(self._until_s, share.last_s))
        in_touch = self.in_touch(now_s)
        floor_w = self.floor_w = ledger.floor_w(ratings, until_s, now_s)
        held_w = np.maximum(ledger.held_w(now_s), floor_w)
        # A car that ignores its charger is load like any other.
        draw_w = roster.draw_w * in_touch
        over_grant_w = np.where(draw_w > held_w * 9 // 8, draw_w - held_w, 0)
        limit_w, cap_w = self._supply.limit_w(now_s), share.cap_w
        room_w = np.minimum(limit_w - base.peak_w, cap_w) - over_grant_w @ ratings.shares

        never_heard = roster.heard_s == -math.inf
        usable = (roster.wanting() & in_touch | never_heard) & ~roster.paused
        market.review(usable, self._spare_w, now_s)
        # A board that may hear us but cannot answer gets what is counted for it anyway.
        lost = ~in_touch & ~never_heard & ~roster.paused
        wanted_w = np.where(lost, ratings.fallback_w, market.wanted_w)
        order = ranking(market.level_w)
        aim_w = limit_w - base.peak_w - over_grant_w @ ratings.shares if share.rising else room_w
        self.target_w = targets_w(wanted_w, order, ratings, floor_w, aim_w)
        spare_w = total_w(room_w - np.maximum(self.target_w, floor_w) @ ratings.shares)
        self._spare_w = math.inf if spare_w is None else spare_w

        # A car on its fallback has started already. One whose lease ran out must start again.
        falling_back = (roster.flags & messages.ON_FALLBACK > 0) & (draw_w > 0)
        lapsed = 0 < ledger.until_s <= now_s
        drawn_w = np.maximum(draw_w // ratings.step_w * ratings.step_w, ratings.min_w)
        present_w = np.maximum(
            ledger.grant_w * (not lapsed), np.minimum(floor_w, drawn_w) * falling_back
        )
        counted_w = held_w + over_grant_w
        starts = self._stagger.allowance(len(roster), now_s)
        sure_room_w = np.minimum(limit_w - base.high_w, cap_w)
        grant_w = next_grants_w(
            self.target_w, present_w, counted_w, order, ratings, sure_room_w, starts
        )
        grant_w[list(self._restarting)] = 0
        self._stagger.spend(int(np.count_nonzero((grant_w > 0) & (present_w == 0))))
        self.counted_w = np.maximum(counted_w, grant_w)
        self._restarting.clear()
        cut = self.target_w < np.minimum(ledger.grant_w, wanted_w)
        if cut.any():
            asked_w = np.maximum(wanted_w, floor_w) @ ratings.shares
            self._explain(cut, grant_w, asked_w, limit_w, room_w, cap_w)
        if not np.isfinite(room_w).any() and self._timing.renew_s < self._timing.slot_s // 8:
            self._quiet_s = now_s
        return self._issue(grant_w, until_s, renewing, now_s)

    def _is_renewal_due(self, share: Share, now_s: float) -> bool:
        """Leases that end with a parent's are renewed when that one is."""
        before_s, self._last_s = self._last_s, share.last_s
        is_timed = share.last_s == math.inf and now_s - self._renewed_s >= self._timing.renew_s
        return is_timed or share.last_s != before_s

    def _report_s(self, now_s: float) -> int:
        rare_s = QUIET_RENEWALS * self._timing.renew_s
        return rare_s if now_s - self._quiet_s < rare_s else self._timing.renew_s

    def _issue(
        self, grant_w: Ints, until_s: int, renewing: bool, now_s: float
    ) -> list[messages.Grants]:
        ledger = self.ledger
        seats = [*np.flatnonzero(grant_w != ledger.grant_w).tolist(), *self._unleased]
        pages = {seat // PAGE_SEATS for seat in seats}
        self._unleased.clear()
        if renewing:
            pages = set(range(-(-len(grant_w) // PAGE_SEATS)))
            self._renewed_s = now_s
            self._renewals += 1
        if pages:
            ledger.issue(grant_w, until_s, now_s)
        every = QUIET_RENEWALS if self._quiet_s == now_s else 1
        return [
            messages.Grants(
                self._epoch, ledger.serial, int(now_s), until_s, page,
                renewing and (page + self._renewals) % every == 0,
                grant_w[page * PAGE_SEATS :][:PAGE_SEATS].astype(">u4").tobytes(),
            )
            for page in sorted(pages)
        ]  # fmt: skip

    def _explain(
        self,
        cut: Mask,
        grant_w: Ints,
        asked_w: Floats,
        limit_w: Floats,
        room_w: Floats,
        cap_w: Floats,
    ) -> None:
        where = int(np.argmin(room_w - asked_w))
        limit, base = limit_w[where], self._supply.base.peak_w[where]
        room, supply = limit - base, f"limit {limit:.0f} - base {base:.0f}"
        if (share_w := cap_w[where]) < room:
            room, supply = share_w, f"the parent's share {share_w:.0f}"
        changes = [
            f"{self._roster.chargers[seat].name} {self.ledger.grant_w[seat]} -> {grant_w[seat]} W"
            for seat in np.flatnonzero(cut)[:8]
        ]
        log.info(
            "cut on %s: %s - drawn beyond grants %.0f = %.0f W of room, against %.0f W wanted or "
            "counted as fallback; %d lowered: %s",
            ("the total", "L1", "L2", "L3")[where], supply, room - room_w[where], room_w[where],
            asked_w[where], cut.sum(), ", ".join(changes),
        )  # fmt: skip
