"""Steps that many tests of a running site share."""

from functools import partial

from lowtide_common import messages
from lowtide_hil.rig import Car, Charger, Rig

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
