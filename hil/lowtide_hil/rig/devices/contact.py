"""A charger with an enable contact: its full current while closed, a steady +12 V while open."""

from lowtide_hil.rig.devices.evse import Evse


class Contact(Evse):
    """Starts with the contact open. It never interrupts the pilot, so it wakes no car."""

    def __init__(self, max_a: int = 32, volts: int = 230, phases: int = 1) -> None:
        super().__init__(max_a, volts, phases, stop_grace_s=6)
        self._enabled = False

    @property
    def offered_a(self) -> int:
        return self.max_a if self._enabled and self.car else 0

    @property
    def is_enabled(self) -> bool:
        return self._enabled

    def enable(self, closed: bool) -> None:
        self._enabled = closed
        self._settle()

    def _settle(self) -> None:
        self._signal()
        if self._enabled:
            self._switch(self.car is not None and self.car.wants_power)
        else:
            self._open_once_stopped()
