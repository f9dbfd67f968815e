"""The driver's wishes: what they may be, and when they make the car due."""

from lowtide_common import const
from lowtide_common.messages import Call

_DAY_S = const(86400)
_WHOLE = {
    "target_pct": (1, 100),
    "minimum_pct": (0, 100),
    "car_w": (100, 1000000),
    "car_phases": (1, 3),
    "car_min_a": (6, 16),
    "energy_wh": (1, 1000000),
    "first_wh": (1, 1000000),
    "ready_at": (-(1 << 31), 1 << 31),
}


def _within(value: object, low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


def merged(wishes: dict, changes: dict) -> dict:
    """New wishes. A null withdraws one. Raises ValueError with the key that is wrong."""
    if not isinstance(changes, dict):
        raise ValueError("not an object")
    wishes = wishes.copy()
    for key, value in changes.items():
        if value is None:
            wishes.pop(key, None)
            continue
        if key == "ready_by":  # Minutes after local midnight, or null, for Monday to Sunday.
            valid = isinstance(value, list) and len(value) == 7
            valid = valid and all(day is None or _within(day, 0, 1439) for day in value)
        elif key in _WHOLE:
            valid = _within(value, *_WHOLE[key])
        else:
            valid = key in ("now", "private", "guarantee") and isinstance(value, bool)
        if not valid:
            raise ValueError(key)
        wishes[key] = value
    return wishes


def departure_s(wishes: dict, call: Call, after_s: int) -> "int | None":
    """The first stated departure later than `after_s`, on the protocol's time scale."""
    if wishes.get("ready_at", after_s) > after_s:
        return wishes["ready_at"]
    today = (after_s + call.zone_s) // _DAY_S
    for day in range(today, today + 8):
        minute = wishes["ready_by"][day % 7] if "ready_by" in wishes else None
        if minute is None:
            continue
        local_s = day * _DAY_S + minute * 60
        time_s = local_s - call.zone_s
        if time_s >= call.change_s:
            time_s = local_s - call.next_zone_s
        if time_s > after_s:
            return time_s
    return None
