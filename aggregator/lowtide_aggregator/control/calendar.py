"""Local time for boards, which have no time-zone database."""

from bisect import bisect_left
from datetime import datetime, tzinfo

from lowtide_common.messages import EPOCH_UNIX_S

LOOK_AHEAD_S = 8 * 86400  # A ready-by time is at most a week away.


def offset_s(zone: tzinfo, time_s: int) -> int:
    offset = datetime.fromtimestamp(EPOCH_UNIX_S + time_s, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def zone_fields(zone: tzinfo, time_s: int) -> tuple[int, int, int]:
    """The offset from UTC now, when it next changes, and the offset after that."""
    now_s = offset_s(zone, time_s)
    later_s = offset_s(zone, time_s + LOOK_AHEAD_S)
    if later_s == now_s:
        return now_s, time_s + LOOK_AHEAD_S, now_s
    ahead = range(time_s, time_s + LOOK_AHEAD_S)
    wait_s = bisect_left(ahead, True, key=lambda when_s: offset_s(zone, when_s) != now_s)
    return now_s, time_s + wait_s, later_s
