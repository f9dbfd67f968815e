"""The hardware-in-the-loop rig. docs/rig.md lists what is public."""

from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.rig import Rig

__all__ = ["Car", "Charger", "Limit", "Rig"]
