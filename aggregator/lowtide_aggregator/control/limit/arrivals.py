"""How much more the empty bays are likely to ask for, learned from each bay's own cars."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow

_DAY_S = 86400
_HABIT_S = 5 * _DAY_S  # How long a bay's use is remembered.
_EVENING_S, _SPREAD_S = 6 * 3600, 36 * 3600
_USUAL_WS = 20_000 * 3600  # A car's need, until a bay's own cars have shown theirs.


class Arrivals:
    """Arrays are indexed by seat. A new bay is taken to be used daily, until it shows otherwise."""

    def __init__(self, is_billed: bool = False) -> None:
        self._is_billed = is_billed
        self._enrolled_s: Floats = np.zeros(0)
        self._usual_ws: Floats = np.zeros(0)
        self._present: Mask = np.zeros(0, bool)
        self._unsized: Mask = np.zeros(0, bool)  # Its car's need is not yet part of the usual.
        self._chance: Floats = np.zeros(0)  # As it stood at `_chance_s`.
        self._chance_s: Floats = np.zeros(0)

    def add_seats(self, seats: int, now_s: float) -> None:
        grow(self, seats, _chance=1, _chance_s=now_s, _enrolled_s=now_s, _usual_ws=_USUAL_WS)

    def chances(self, now_s: float) -> Floats:
        """How likely each bay is to get a car in a day."""
        return self._chance * np.exp((self._chance_s - now_s) / _HABIT_S)

    def coming(self, now_s: float) -> tuple[Floats, float]:
        """What further cars will ask of each bay, and within what time.

        Bays that are new may all fill up in one evening. On a site that is known, a day's cars come
        at all hours, and many can wait until those now here have left.
        """
        chances, new = self.chances(now_s), np.exp((self._enrolled_s - now_s) / _HABIT_S)
        if self._is_billed:
            # Under a tariff that caution costs money, so the use that was seen soon replaces it.
            seen = np.clip((chances - new) / np.maximum(1 - new, 1e-9), 0, 1)
            new = np.exp((self._enrolled_s - now_s) / _EVENING_S)
            chances = new + (1 - new) * seen
        within_s = 1 / (new.mean() / _EVENING_S + (1 - new.mean()) / _SPREAD_S)
        return chances * ~self._present * self._usual_ws, float(within_s)

    def restore(self, seat: int, chance: float, now_s: float) -> None:
        self._chance[seat], self._chance_s[seat] = chance, now_s
        self._enrolled_s[seat] = -np.inf

    def note(self, present: Mask, need_ws: Ints, now_s: float) -> None:
        came, self._present = present & ~self._present, present
        self._chance[came] = np.minimum(self.chances(now_s)[came] + _DAY_S / _HABIT_S, 1)
        self._chance_s[came] = now_s
        sized = (self._unsized | came) & (need_ws > 0)
        self._unsized = (self._unsized | came) & ~sized
        self._usual_ws[sized] += ((need_ws - self._usual_ws) / 2)[sized]
