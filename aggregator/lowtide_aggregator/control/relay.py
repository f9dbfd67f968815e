"""A sub-aggregator's market, whose ladders and reference may come from its parent."""

from lowtide_aggregator.control.clearing import Bracket, find_reference_w
from lowtide_aggregator.control.market import Market
from lowtide_aggregator.control.rounds import Waits
from lowtide_common import messages


class Relay(Market):
    def follow(self, ladder: messages.Ladder, now_s: float) -> messages.Ladder | None:
        """Ask a parent's next ladder, unless it is one that was asked before."""
        rounds = self.rounds
        assert rounds
        if ladder.round <= rounds.number:
            return None
        rounds.number = ladder.round - 1
        rounds.auction.bracket = Bracket(ladder.low_w, ladder.high_w, ladder.step_w, ladder.top)
        return self._ask(rounds, now_s)

    def adopt(self, award: messages.Award) -> None:
        """Make the rest of the auction this site's own, for what it won at the parent.

        Where the site's own limit binds, the parent's ladders may not have told the marginal cars
        apart. `advance` then asks finer ones.
        """
        assert self.rounds
        auction = self.rounds.auction
        # More than was won only when the site answered too late to be counted.
        above_w = int(auction.power_w[auction.level_w > award.reference_w].sum())
        auction.base_w = award.reference_w - award.won_w
        auction.budget_w = min(auction.budget_w, max(award.won_w, above_w))
        reference_w = find_reference_w(
            auction.level_w, auction.power_w, auction.base_w, auction.budget_w
        )
        holding = [each for each in self.rounds.asked if each.low_w <= reference_w < each.high_w]
        auction.bracket, auction.round = (holding or [auction.first])[-1], 1

    def _waits(self) -> Waits:
        waits = super()._waits()
        return waits._replace(site_s=waits.site_s * 3 / 4)  # Sooner than the parent gives up.
