"""What a board learns from its own past sessions. Times are local seconds.

`stays` holds three numbers for each session, oldest first: its arrival, its length and its energy.
"""

from array import array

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
# A stay that ended within so many steps of the standing time, or later, shows no risk before it.
_ON_TIME = const(4)

BINS = const(32)  # A table of needs divides the battery into so many.
_SESSION = const(1 << 13)  # The weight of one past need.
_PRIOR_EIGHTHS = const(7)  # Of the cars that need one bin, these many need the next one too.
_BLUR_TENTHS = const(3)  # A past need stands for any need within this share of it, and half a bin.
# Where needs vary, as on a shared charger, larger ones will come. This share of the weight falls
# off over so many halves of their mean deviation.
_TAIL_TENTHS = const(3)
_TAIL_HALVES = const(5)


def with_stay(stays: array, arrived_s: int, stay_s: int, used_wh: int) -> array:
    """With a finished session added, and the oldest forgotten."""
    return (stays + array("i", (arrived_s, stay_s, used_wh)))[-3 * KEPT :]


def risks(stays: array, arrived_s: int, now_s: int, due_s: "int | None" = None) -> array:
    """For each step from now, the risk that the car has left before it, in 1024ths.

    Each past stay stands for a departure at about the same time, and counts for more the closer
    its arrival was to this one on the clock. `due_s` is the driver's standing time.
    """
    if not stays and due_s is None:
        return array("H", (0,))  # With nothing to go on, the car may be wanted at any moment.
    first, now = arrived_s // STEP_S, now_s // STEP_S
    staying = 0
    changes = [0] * STEPS  # How the weight that leaves in a step differs from the step before.
    for place in range(0, len(stays), 3):
        later = (stays[place] // STEP_S - first + _DAY // 2) % _DAY - _DAY // 2
        length = max(stays[place + 1], 0) // STEP_S
        # A driver who comes home late still leaves at about the usual time.
        length += later // 4 if later > 0 else max(later * 2 // 3, -length // 2)
        spread = _SPREAD + length // _SPREAD_DIVISOR
        rate = _ALIKE * _HALF_ALIKE // (_HALF_ALIKE + later * later) // (2 * spread)
        start, end = max(first + length - spread - now, 0), first + length + spread - now
        if due_s is not None and first + length >= due_s // STEP_S - _ON_TIME:
            staying += rate * 2 * spread
        elif start < end:
            staying += rate * (end - start)
            if start < STEPS:
                changes[start] += rate
            if end < STEPS:
                changes[end] -= rate
    caution = 256 + 256 * _CAUTION_STAYS // (1 + len(stays) // 3)  # In 256ths.
    found = array("H")
    leaving = risk = 0
    for step in range(STEPS):
        if risk >> 6 > _MAX_RISK:
            break
        found.append(risk >> 6)
        leaving += changes[step]
        assumed = _BY_DAY if _DAY_BEGINS <= (now + step) % _DAY < _NIGHT_BEGINS else _BY_NIGHT
        risk += (leaving + assumed) * caution // (staying + _PRIOR >> 8)
        staying -= leaving
    return found


def time_left_s(risks: array, now_s: int) -> int:
    """The time by which to be full with no stated departure. The risks pull charging earlier."""
    return len(risks) * STEP_S - now_s % STEP_S


def horizon(
    stays: array, arrived_s: int, now_s: int, standing_s: "int | None"
) -> "tuple[int, bool, array]":
    """The time to plan in, whether it ends at the standing time, and the risks until then.

    `standing_s` is the time left until that, if the driver has set one.
    """
    found = risks(stays, arrived_s, now_s, None if standing_s is None else now_s + standing_s)
    left_s = time_left_s(found, now_s)
    if standing_s is not None and standing_s <= left_s:
        return standing_s, True, found
    return left_s, False, found


def needs(stays: array, bin_wh: int) -> array:
    """For each multiple of `bin_wh`, the weight of the needs that are larger."""
    used = []
    for place in range(2, len(stays), 3):
        if stays[place] > 0:
            used.append(min(stays[place], 2 * BINS * bin_wh) * 64 // bin_wh)
    count = max(len(used), 1)
    mean = sum(used) // count  # All in 64ths of a bin.
    reach = sum([abs(need - mean) for need in used]) // count * _TAIL_HALVES // 2
    prior, tail = _SESSION, _SESSION * len(used) * _TAIL_TENTHS // 10
    table = array("i")
    for size in range(0, 64 * BINS + 1, 64):
        weight = prior + tail
        for need in used:
            blur = need * _BLUR_TENTHS // 10 + 32
            weight += max(0, min(need + blur - size, 2 * blur)) * (_SESSION // 2) // blur
        table.append(weight)
        prior = prior * _PRIOR_EIGHTHS // 8
        tail -= tail * 64 // (reach + 64)
    return table


def chances(table: array, bin_wh: int, delivered_wh: int, step_wh: int) -> array:
    """For each further `step_wh`, the chance in 1024ths that the car takes it, if it takes any.

    Empty if the car has already taken more than the table covers.
    """
    found = array("H")
    first = 0
    for middle_wh in range(delivered_wh + step_wh // 2, BINS * bin_wh, step_wh):
        place, part = middle_wh // bin_wh, middle_wh * 64 // bin_wh % 64
        weight = table[place] - ((table[place] - table[place + 1]) * part >> 6)
        first = first or weight
        if weight << 10 < first or len(found) == STEPS:
            break
        found.append((weight << 10) // first)
    return found


def likely_wh(table: array, bin_wh: int, delivered_wh: int, one_in: int = 4) -> int:
    """How much more a car that has taken this much needs. Only `one_in` so many needs more."""
    place = end = delivered_wh // bin_wh
    while end < BINS and one_in * table[end] > table[place]:
        end += 1
    return (end - place) * bin_wh
