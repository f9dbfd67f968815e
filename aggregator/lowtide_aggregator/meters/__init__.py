"""Site meters: site.toml's [meter] table in, readings out."""

from importlib import import_module
from typing import Any

from pydantic import ValidationInfo

from lowtide_aggregator.meters.meter import Meter, MeterSettings
from lowtide_aggregator.settings import Wrong

__all__ = ["Meter", "MeterSettings", "of_its_kind"]

# Each module has a model `Settings`. Only the one in use is imported, with its library.
KINDS = {
    "mqtt": "mqtt",
    "shelly-pro-3em": "shelly_pro_3em",
    "shelly-3em": "shelly_3em",
    "tasmota": "tasmota",
    "modbus": "modbus",
    "sdm630": "sdm630",
    "sunspec": "sunspec",
    "dsmr": "dsmr",
    "han": "han",
    "homewizard": "homewizard",
    "http": "http_json",
}


def of_its_kind(values: Any, info: ValidationInfo) -> Any:
    """A validator that checks a meter's table, without touching the meter."""
    if not isinstance(values, dict):
        return values
    if values.get("kind") not in list(KINDS):
        raise Wrong("kind", cure="give one of " + ", ".join(f'"{kind}"' for kind in KINDS))
    module = import_module(f"{__name__}.{KINDS[values['kind']]}")
    return module.Settings.model_validate(values, context=info.context)
