"""A slot by ladder, a slot by the paper's bisection, and the floor under both."""

from dataclasses import replace
from statistics import median

import numpy as np

from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import LowtideError
from lowtide_hil.bench.host import TimedSlot
from lowtide_hil.bench.site import BenchSite, running_site

# No renewal falls into a measurement, every grant goes out at once, and no answer is cut off.
_TIMING = replace(Timing.slot_by_slot(900), round_s=100)


def measure(boards: int, broker: str, repeats: int = 3) -> dict[str, float]:
    floors_s, ladders, bisections = [], [], []
    with running_site(boards, broker, _TIMING) as bench:
        _timed_slot(bench, False)  # Every board has now answered a call.
        for _ in range(repeats):
            bench.fleet.bids_only = True
            floors_s.append(bench.ask("floor"))
            ladders.append(_timed_slot(bench, False))
            bisections.append(_timed_slot(bench, True))
            _check_equal(bench, ladders[-1][1], bisections[-1][1])
        peak_bytes = bench.ask("peak_bytes")
    return {
        "boards": boards,
        "slot_s": median(time_s for time_s, _ in ladders),
        "floor_s": median(floors_s),
        "bisection_slot_s": median(time_s for time_s, _ in bisections),
        "rounds": max(slot.rounds for _, slot in ladders),
        "bisection_rounds": max(slot.rounds for _, slot in bisections),
        "replies_per_board": max(slot.replies for _, slot in ladders) / boards,
        "peak_memory_mb": peak_bytes / 1e6,
    }


def _timed_slot(bench: BenchSite, bisect: bool) -> tuple[float, TimedSlot]:
    """From the tick that makes the call until the last board has read its grant."""
    fleet = bench.fleet
    fleet.bids_only = True
    slot = bench.slot(bisect)
    if slot.missed or slot.replies < len(fleet.boards):
        raise LowtideError("a round closed without every answer: try fewer --boards")
    due = list(zip(fleet.boards, slot.grant_w.tolist(), strict=True))
    fleet.run(
        lambda: all(
            board.seat.lease.grant_w == grant_w or board.seat.lease.serial > slot.serial
            for board, grant_w in due
        )
    )
    time_s = max(fleet.granted_s, slot.closed_s) - slot.called_s
    fleet.bids_only = False
    bench.settle()
    return time_s, replace(slot, grant_w=np.roll(slot.grant_w, bench.shift))


def _check_equal(bench: BenchSite, ladder: TimedSlot, bisection: TimedSlot) -> None:
    """Both must grant the same to every bid but those on the reference, which take turns."""
    untied = np.array([bid.threshold_w != ladder.reference_w for bid in bench.market.bids])
    if (ladder.grant_w != bisection.grant_w)[untied].any():
        raise LowtideError("the ladder and the bisection granted different power")
