"""Steps that many tests of a running site share."""

from datetime import UTC, datetime
from functools import partial

from lowtide_common import messages
from lowtide_hil.rig import Auto, Car, Charger, Rig, Timing

in_process_rig = partial(Rig, backend="in-process")


def add_charging(site, name, car=None, settings=None, **rating):
    board = site.add_board(Charger(name, **rating), **settings or {})
    board.plug(car or Car(50000, board.rating.max_w))
    return board


def on_fallback(board):
    """By its last word on the matter, which a line about the link may follow at any time."""
    return board.console.rfind("on fallback") > board.console.rfind("on lease")


def watch(site, seconds, step_s=1):
    """The true total load at every step."""
    totals_w = []
    for _ in range(0, seconds, step_s):
        site.advance(step_s, step_s)
        totals_w.append(site.reading().total_w)
    return totals_w


def advance_until(site, condition, within_s, step_s=1):
    deadline_s = site.now_s + within_s
    while not condition():
        assert site.now_s < deadline_s, f"not within {within_s} s"
        site.advance(step_s, step_s)


def decoded(traffic, kind):
    found = [(topic, messages.decode(payload)) for topic, payload in traffic]
    return [(topic, message) for topic, message in found if isinstance(message, kind)]


def excess_s(site, limit_a, seconds):
    """For how many of the next seconds some phase is truly over a limit."""
    count = 0
    for _ in range(seconds):
        site.advance(1)
        count += max(site.reading().phase_a) > limit_a + 1e-6
    return count


def evening(make_rig, hour=20, **options):
    """Policy auto, after two days of a load that is highest at 19:00 and lowest at 07:00."""
    start = datetime(2025, 1, 6, hour, tzinfo=UTC)
    site = make_rig(Auto(900), timing=Timing.slot_by_slot(900), start=start, **options)
    live(site, 48, step_s=900)
    return site


def live(site, hours, step_s=300):
    for _ in range(round(hours * 3600 / step_s)):
        site.base_w = 400 + 130 * abs((site.time_s // 3600 - 19) % 24 - 12)
        site.settle()
        site.control()
        site.skip(step_s)
