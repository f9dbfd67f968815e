"""The parking bay of a free-running board, where typed lines plug and unplug the car."""

from collections.abc import Callable

from lowtide_aggregator.errors import InputError
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.evse import Evse

USUAL_KWH = 20.0
MOST_KWH = 66  # At the plug, for the emulated car's empty battery.
USAGE = "type `unplug`, `plug` for the same car, or `plug KWH` for a car that needs so much"


class Bay:
    def __init__(self, charger: Evse, new_car: Callable[[float], Car]) -> None:
        """`new_car` makes a car from its need in Wh."""
        self._charger, self._new_car = charger, new_car
        self._last_car: Car | None = None

    def plug(self, need_kwh: float | None = None) -> None:
        """Without a need, the car that left comes back."""
        if self._charger.car:
            raise InputError("a car is plugged in already: type `unplug` first")
        if need_kwh is not None or self._last_car is None:
            self._last_car = self._new_car((USUAL_KWH if need_kwh is None else need_kwh) * 1000)
        self._charger.plug(self._last_car)

    def obey(self, line: str) -> None:
        match line.split():
            case ["unplug"]:
                self._charger.unplug()
            case ["plug"]:
                self.plug()
            case ["plug", need]:
                self.plug(_kwh(need))
            case _:
                raise InputError(f"{line!r} is no command: {USAGE}")


def _kwh(text: str) -> float:
    try:
        if 0 <= float(text) <= MOST_KWH:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"the need is {text!r}: give 0 to {MOST_KWH} kWh")
