"""Room under the limits, given out to one seat after another."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.layout import Layout

ROUNDING_W = 1e-6  # Thirds of a three-phase charger do not add up exactly.


class Room:
    """`counted_w` is counted for each seat whatever it is given, so up to that it costs nothing."""

    def __init__(self, layout: Layout, room_w: Floats, counted_w: Ints, given_w: Ints) -> None:
        self.given_w = given_w.copy()
        self._layout, self._counted_w = layout, np.maximum(counted_w, given_w)
        self._spare_w = room_w - layout.load_w(self._counted_w) + ROUNDING_W

    def is_overdrawn(self, seats: Ints) -> Mask:
        """Whether more is counted already than fits, on some limit of each seat."""
        layout = self._layout
        lacking_w = layout.circuits.worst(-self._spare_w)[layout.circuit[seats]]
        overdrawn: Mask = np.any((lacking_w > 0) & (layout.shares[seats] > 0), axis=1)
        return overdrawn

    def give(self, aim_w: Ints, order: Ints, whole: bool = False) -> None:
        """Raise each seat in turn toward its aim, as far as it fits, or only if it fits `whole`."""
        layout = self._layout
        seats = order[aim_w[order] > self.given_w[order]]
        if not len(seats):
            return
        added_w = np.zeros_like(aim_w)
        added_w[seats] = np.maximum(aim_w - self._counted_w, 0)[seats]
        load_w = layout.load_w(added_w)
        if ((load_w <= self._spare_w) | (load_w == 0)).all():
            self.given_w[seats], self._spare_w = aim_w[seats], self._spare_w - load_w
        else:
            self._give_in_turn(seats, aim_w, aim_w if whole else layout.min_w)
        self._counted_w = np.maximum(self._counted_w, self.given_w)

    def _give_in_turn(self, seats: Ints, aim_w: Ints, min_w: Ints) -> None:
        spare_w, entries = self._spare_w.ravel().tolist(), self._layout.entries
        columns = (aim_w, min_w, self._layout.step_w, self._counted_w, self.given_w)
        given = []
        for seat, aim, least, step, counted, had in zip(
            seats.tolist(), *(each[seats].tolist() for each in columns), strict=True
        ):
            added, places = aim - counted, entries(seat)
            for place, share in places:
                if spare_w[place] < added * share:
                    added = max(spare_w[place], 0) / share
            power = min(int(counted + added), aim) // step * step
            if power < least or power <= had:
                power = had
            elif power > counted:
                for place, share in places:
                    spare_w[place] -= (power - counted) * share
            given.append(power)
        self.given_w[seats] = given
        self._spare_w = np.array(spare_w).reshape(-1, 4)
