"""The sources of day-ahead prices."""

from importlib import import_module
from typing import Any

from lowtide_aggregator.settings import Wrong

# Each module has a model `Settings`.
SOURCES = {
    "energy-charts": "energy_charts",
    "entsoe": "entsoe",
    "nordpool": "nordpool",
    "octopus": "octopus",
    "tibber": "tibber",
    "mqtt": "mqtt",
}


def of_its_source(values: Any) -> Any:
    """A validator that checks [tariff.day_ahead], without asking the source."""
    if not isinstance(values, dict):
        return values
    if values.get("source") not in list(SOURCES):
        raise Wrong("source", cure="give one of " + ", ".join(f'"{name}"' for name in SOURCES))
    return import_module(f"{__name__}.{SOURCES[values['source']]}").Settings.model_validate(values)
