"""What is connected to a free-running board's pins. It follows the defaults of `lowtide flash`."""

from lowtide_aggregator.flashing.chips import Chip, Pin
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.elm327 import Elm327
from lowtide_hil.rig.devices.openevse import OpenEvse
from lowtide_hil.rig.uart import Device


class Wiring:
    def __init__(self, chip: Chip, charger: OpenEvse | Contact, exposed: Device | None) -> None:
        """`exposed` takes the place of the charger on its UART."""
        self.outputs: dict[Pin, bool] = {}
        self.adapter = Elm327(lambda: charger.car)
        self._chip, self._charger = chip, charger
        self._devices: dict[tuple[int, int], Device | None] = {
            chip.charger_pins: exposed or (charger if isinstance(charger, OpenEvse) else None),
            chip.soc_pins: self.adapter,
        }

    def release_pins(self) -> None:
        for pin in self.outputs:
            self.pin_write(pin, False)
        self.outputs.clear()
        for pins in self._devices:
            self.uart_read(*pins)

    def pin_read(self, pin: Pin) -> int:
        is_grounded = pin == self._chip.plug_pin and self._charger.car is not None
        return int(self.outputs.get(pin, not is_grounded))

    def pin_write(self, pin: Pin, level: bool) -> None:
        self.outputs[pin] = level
        if pin == self._chip.relay_pin and isinstance(self._charger, Contact):
            self._charger.enable(level)

    def uart_read(self, tx: int, rx: int) -> str:
        device = self._devices.get((tx, rx))
        return device.take_output()[-1024:].hex() if device else ""

    def uart_write(self, tx: int, rx: int, digits: str) -> None:
        if device := self._devices.get((tx, rx)):
            device.receive(bytes.fromhex(digits))
