"""Prices that any program publishes on a topic."""

from collections.abc import Iterable
from typing import Annotated, Any, get_args

from lowtide_aggregator.meters.values import MAX_PAYLOAD_BYTES, excerpt
from lowtide_aggregator.mqtt.filters import is_topic
from lowtide_aggregator.settings import Text, must
from lowtide_aggregator.tariffs.intervals import (
    KWH_PER_MWH,
    Interval,
    at,
    check_currency,
    document,
    listed,
    price_of,
    unix_s,
    with_ends,
)
from lowtide_aggregator.tariffs.source import Source
from lowtide_aggregator.tariffs.sources.nordpool import Area

TOPIC = "lowtide/prices"
_UNITS = {"kWh": 1, "MWh": KWH_PER_MWH, "Wh": 1 / 1000}
_CENTS = 100


class Settings(Source):
    NAME = "MQTT"

    topic: Annotated[Text, must(is_topic, "give one topic in full, without + or #")] = TOPIC


def read(payload: bytes, currency: str) -> list[Interval]:
    """A plain list, or what either of Home Assistant's Nord Pool integrations gives."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
    match document(payload):
        case list(entries):
            return _intervals(entries, "price", 1)
        case dict(sensor) if "raw_today" in sensor:
            return _of_sensor(sensor, currency)
        case dict(by_area) if len(by_area) == 1 and (area := min(by_area)) in get_args(Area):
            return _intervals(listed(by_area, area), "price", KWH_PER_MWH)
        case other:
            raise ValueError(f"{excerpt(other)} is not a list of prices")


def _of_sensor(sensor: dict[str, Any], currency: str) -> list[Interval]:
    check_currency(sensor.get("currency"), currency)
    if (unit := sensor.get("unit", "kWh")) not in list(_UNITS):
        raise ValueError(f"the unit {excerpt(unit)} is unknown")
    per_kwh = _UNITS[unit] * (_CENTS if sensor.get("price_in_cents") else 1)
    # `tomorrow_valid` turns true on a part of the day, so each entry speaks for itself.
    days = (listed(sensor, key) for key in ("raw_today", "raw_tomorrow") if sensor.get(key))
    return _intervals((entry for day in days for entry in day), "value", per_kwh)


def _intervals(entries: Iterable[Any], key: str, per_kwh: float) -> list[Interval]:
    intervals, without_end = [], {}
    for entry in entries:
        start_s, price = unix_s(at(entry, "start")), price_of(at(entry, key), per_kwh)
        if entry.get("end") is None:
            without_end[start_s] = price
        else:
            intervals.append(Interval(start_s, unix_s(entry["end"]), price))
    intervals += with_ends(without_end)
    # The shortest come last, and so hold.
    return sorted(intervals, key=lambda interval: interval.start_s - interval.end_s)
