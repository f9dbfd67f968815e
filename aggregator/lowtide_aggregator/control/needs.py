"""What boards have said of their cars. It is held only while the car is there, and never stored."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask, grow
from lowtide_common import messages

_MINUTE_S = 60


class Needs:
    """Arrays are indexed by seat, and hold 0 for what a board has not said."""

    def __init__(self) -> None:
        self.flags: Ints = np.zeros(0, np.int64)
        self.phases: Ints = np.zeros(0, np.int64)  # As the driver or the installer stated them.
        self.step_w: Ints = np.zeros(0, np.int64)  # What the board takes an amp to deliver.
        self.power_w: Ints = np.zeros(0, np.int64)
        self.work_s: Ints = np.zeros(0, np.int64)  # The time that the car needs at `power_w`.
        self.due_s: Floats = np.zeros(0)  # On the gateway's clock.
        self.revision = 0  # Rises with any news but the progress of a charge.
        self._sequence: Ints = np.zeros(0, np.int64)

    def add_seats(self, seats: int) -> None:
        grow(self, seats)

    def has(self, flag: int) -> Mask:
        return self.flags & flag > 0

    def hear(self, seat: int, need: messages.Need, max_w: int) -> bool:
        """Take a need, unless it is older than the last one."""
        if need.sequence < self._sequence[seat]:
            return False
        work_s = need.work_min * _MINUTE_S
        self.revision += bool(
            (need.flags ^ self.flags[seat]) & ~messages.SHORT
            or abs(need.due_s - self.due_s[seat]) > _MINUTE_S
            or not -_MINUTE_S <= self.work_s[seat] - work_s <= 2 * _MINUTE_S
        )
        self._sequence[seat], self.flags[seat] = need.sequence, need.flags
        self.phases[seat], self.step_w[seat] = need.phases, need.step_w
        self.power_w[seat], self.work_s[seat] = min(need.power_w, max_w), work_s
        self.due_s[seat] = need.due_s
        return True

    def forget(self, seat: int, sequence: int) -> None:
        """The car has left, as the status with this number says."""
        self.hear(seat, messages.Need(0, max(sequence, self._sequence[seat]), *[0] * 7), 0)
