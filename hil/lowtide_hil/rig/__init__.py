"""The hardware-in-the-loop rig. docs/rig.md lists what is public."""

from lowtide_aggregator.control.policy import Auto
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import Timing
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.rig import Rig

__all__ = ["Auto", "Car", "Charger", "Limit", "Reading", "Rig", "Timing"]
