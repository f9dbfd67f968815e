"""A sub-aggregator's market, whose ladders and reference may come from its parent."""

from lowtide_aggregator.control.auction.clearing import Bracket
from lowtide_aggregator.control.auction.market import Market
from lowtide_aggregator.control.auction.rounds import Waits
from lowtide_common import messages


class Relay(Market):
    _abandoned: int | None = None  # The last auction that the parent left unfinished.

    def follow(self, ladder: messages.Ladder, now_s: float) -> messages.Ladder | None:
        """Ask a parent's next ladder, unless it is one that was asked before."""
        rounds = self.rounds
        assert rounds
        if ladder.round <= rounds.number:
            return None
        rounds.auction.follow(Bracket(ladder.low_w, ladder.high_w, ladder.step_w, ladder.top))
        return self._ask(rounds, ladder.round, now_s)

    def adopt(self, award: messages.Award) -> None:
        """Make the rest of the auction this site's own, for what it won at the parent."""
        assert self.rounds
        self.rounds.auction.adopt(award.reference_w, award.won_w, self.rounds.asked)

    def abandon(self) -> None:
        """Have the slot that is running called again."""
        self._abandoned = self.call.auction if self.call else None

    def covers(self, time_s: int) -> bool:
        return bool(self.call and self.call.auction != self._abandoned and super().covers(time_s))

    def _waits(self) -> Waits:
        waits = super()._waits()
        return waits._replace(site_s=waits.site_s * 3 / 4)  # Sooner than the parent gives up.
