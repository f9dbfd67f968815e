"""What the auction, the pages and the history ask of a policy."""

from collections.abc import Sequence

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.policy.pricing import Markup
from lowtide_aggregator.control.tariff import Rates
from lowtide_common.auto import STEPS


class Policy:
    """The defaults are those of a policy that has fixed terms and learns nothing."""

    code: int  # Its number in a call.
    part_current = False  # Whether the marginal car gets part of its bid.
    step_s: int | None = None  # Of its outlook, if it has one.
    terms = b""
    markup = Markup()  # In the slot that was opened last.

    def open(
        self,
        time_s: int,
        local_s: int,
        base_w: int,
        limit_w: int | None,
        rates: Rates | None = None,
    ) -> bytes:
        """The terms for the slot that starts at `time_s`, which is `local_s` on the wall clock."""
        return self.terms

    def close(self, plans: Sequence[bytes], planned_w: int, unplanned_w: int) -> None:
        """Learn from the slot: the plans sent, and the power won with and without a plan."""

    def close_arrays(self, power_w: Ints, shares: Floats, planned_w: int, unplanned_w: int) -> None:
        """`close` for plans already read. `shares` may leave out the empty steps at the end."""

    def cap_plans(self, most_w: int) -> None:
        """The circuits and phases can carry no more than this, whatever the boards plan."""

    def base_change_w(self) -> Floats:
        """How far the base load is expected to differ from the present in each step."""
        return np.zeros(STEPS)

    def outlook_w(self) -> Floats:
        """Expected total load in each step, from the one that holds the current slot."""
        return np.zeros(0)

    def levels_w(self) -> Floats:
        """The outlook with what prices add to it, which is the scale of the bids."""
        return self.outlook_w()

    def plans_w(self) -> Floats:
        """The sum of the boards' latest plans, on the same steps as the outlook."""
        return np.zeros(0)

    def dump(self) -> bytes:
        """All that was learned. It holds sums only, and nothing about any one board."""
        return b""

    def restore(self, data: bytes) -> bool:
        """Take up a `dump`. False if there is no use for one, and ValueError if it does not fit."""
        return False
