"""What a board learns from its own past sessions. Times are local seconds."""

KEPT = 40


def remember(stays: list, arrived_s: int, stay_s: int, used_wh: int) -> None:
    stays.append([arrived_s, stay_s, used_wh])
    del stays[:-KEPT]


def time_left_s(stays: list, arrived_s: int, now_s: int, need_wh: int, power_w: int) -> int:
    """The time to an unstated departure, erring toward a full car."""
    stayed_s = now_s - arrived_s
    longer = sorted(stay[1] - stayed_s for stay in stays if stay[1] > stayed_s)
    return longer[len(longer) // 10] if len(longer) >= 5 else 0


def usual_wh(stays: list) -> int:
    """Enough for three sessions in four, or 0 with too little history."""
    used = sorted(stay[2] for stay in stays if stay[2] > 0)
    return used[len(used) * 3 // 4] if len(used) >= 3 else 0
