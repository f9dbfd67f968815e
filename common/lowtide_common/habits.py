"""What a board learns from its own past sessions. Times are local seconds."""

from lowtide_common import const
from lowtide_common.auto import STEP_S, STEPS

KEPT = const(40)
_DAY = 86400 // STEP_S
_ALIKE = const(1 << 16)  # The weight of a stay that began at the same time of day as this one.
_PRIOR = const(75000)  # The weight of what is assumed of any driver.
# The assumed departures in a step, out of _PRIOR: about 4% an hour by day, and few at night.
_BY_DAY = const(780)
_BY_NIGHT = const(30)
_DAY_BEGINS = const(20)
_NIGHT_BEGINS = const(92)  # In steps: 05:00 and 23:00.
_HALF_ALIKE = const(12)  # The weight halves when the square of the steps between arrivals is this.
# A departure is uncertain by so many steps either way, and by a twelfth of the stay on top.
_SPREAD = const(9)
_SPREAD_DIVISOR = const(12)
_CAUTION_STAYS = const(6)  # A board overstates the risk by this much over the number of its stays.
_MAX_RISK = const(300)  # In 1024ths. No car plans further ahead than this.


def remember(stays: list, arrived_s: int, stay_s: int, used_wh: int) -> None:
    """Add a finished session to `stays`, and forget the oldest."""
    stays.append([arrived_s, stay_s, used_wh])
    del stays[:-KEPT]


def risks(stays: list, arrived_s: int, now_s: int) -> list:
    """For each step from now, the risk that the car has left before it, in 1024ths.

    Each past stay stands for a departure at about the same time, and counts for more the closer
    its arrival was to this one on the clock.
    """
    if not stays:
        return [0]  # With nothing to go on, the car may be wanted at any moment.
    first, now = arrived_s // STEP_S, now_s // STEP_S
    staying = 0
    changes = [0] * STEPS  # How the weight that leaves in a step differs from the step before.
    for began_s, stay_s, _ in stays:
        later = (began_s // STEP_S - first + _DAY // 2) % _DAY - _DAY // 2
        length = max(stay_s, 0) // STEP_S
        # A driver who comes home late still leaves at about the usual time.
        length += later // 4 if later > 0 else max(later * 2 // 3, -length // 2)
        spread = _SPREAD + length // _SPREAD_DIVISOR
        rate = _ALIKE * _HALF_ALIKE // (_HALF_ALIKE + later * later) // (2 * spread)
        start, end = max(first + length - spread - now, 0), first + length + spread - now
        if start < end:
            staying += rate * (end - start)
            if start < STEPS:
                changes[start] += rate
            if end < STEPS:
                changes[end] -= rate
    caution = 256 + 256 * _CAUTION_STAYS // (1 + len(stays))  # In 256ths.
    found: list = []
    leaving = risk = 0
    for step, change in enumerate(changes):
        if risk >> 6 > _MAX_RISK:
            break
        found.append(risk >> 6)
        leaving += change
        assumed = _BY_DAY if _DAY_BEGINS <= (now + step) % _DAY < _NIGHT_BEGINS else _BY_NIGHT
        risk += (leaving + assumed) * caution // (staying + _PRIOR >> 8)
        staying -= leaving
    return found


def time_left_s(risks: list, now_s: int) -> int:
    """The time by which to be full with no stated departure. The risks pull charging earlier."""
    return len(risks) * STEP_S - now_s % STEP_S


def usual_wh(stays: list) -> int:
    """Enough for three sessions in four, or 0 with too little history."""
    used = sorted(stay[2] for stay in stays if stay[2] > 0)
    return used[len(used) * 3 // 4] if len(used) >= 3 else 0
