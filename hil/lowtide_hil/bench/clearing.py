"""A slot by ladder, by the paper's bisection with both kinds of delivery, and their floor."""

from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import LowtideError
from lowtide_hil.bench.host import TimedSlot
from lowtide_hil.bench.site import BenchSite, running_site

# No renewal falls into a measurement, every grant goes out at once, and no answer is cut off.
_TIMING = replace(Timing.slot_by_slot(900), round_s=100)


# By the prefix of their figures: whether to bisect, and whether every board gets every round.
_METHODS = {"": (False, False), "bisection_": (True, True), "targeted_bisection_": (True, False)}


class _Trial(NamedTuple):
    time_s: float  # From the tick that makes the call until the last board has read its grant.
    messages: int
    slot: TimedSlot


def measure(boards: int, broker: str, circuits: int = 0, repeats: int = 3) -> dict[str, float]:
    """On circuits, what a car is granted depends on the slot before, so only the ladder runs."""
    floors_s, methods = [], {"": _METHODS[""]} if circuits else _METHODS
    trials: dict[str, list[_Trial]] = {prefix: [] for prefix in methods}
    with running_site(boards, broker, _TIMING, circuits=circuits) as bench:
        _trial(bench, False, False)  # Every board has now answered a call.
        for _ in range(repeats):
            bench.fleet.bids_only = True
            floors_s.append(bench.ask("floor"))
            for prefix, method in methods.items():
                trials[prefix].append(_trial(bench, *method))
                _check_equal(bench, trials[""][-1].slot, trials[prefix][-1].slot)
        peak_bytes = bench.ask("peak_bytes")
    figures: dict[str, float] = {"boards": boards, "floor_s": median(floors_s)}
    for prefix, runs in trials.items():
        figures[f"{prefix}slot_s"] = median(each.time_s for each in runs)
        figures[f"{prefix}rounds"] = max(each.slot.rounds for each in runs)
        figures[f"{prefix}messages_per_board"] = max(each.messages for each in runs) / boards
    figures["replies_per_board"] = max(each.slot.replies for each in trials[""]) / boards
    return figures | {"peak_memory_mb": peak_bytes / 1e6}


def _trial(bench: BenchSite, bisect: bool, always_broadcast: bool) -> _Trial:
    fleet = bench.fleet
    fleet.bids_only, before = True, fleet.auction_messages
    slot = bench.slot(bisect, always_broadcast)
    if slot.missed or slot.replies < len(fleet.boards):
        raise LowtideError("a round closed without every answer: try fewer --boards")
    leases = [board.seat.lease for board in fleet.boards]
    due = list(zip(leases, slot.grant_w.tolist(), strict=True))
    fleet.run(
        lambda: all(each.grant_w == due_w or each.serial > slot.serial for each, due_w in due)
    )
    time_s = max(fleet.granted_s, slot.closed_s) - slot.called_s
    fleet.bids_only = False
    bench.settle()
    by_bid = replace(slot, grant_w=np.roll(slot.grant_w, bench.shift))
    return _Trial(time_s, fleet.auction_messages - before, by_bid)


def _check_equal(bench: BenchSite, ladder: TimedSlot, bisection: TimedSlot) -> None:
    """Both must grant the same to every bid but those on the reference, which take turns."""
    untied = np.array([bid.threshold_w != ladder.reference_w for bid in bench.bids.cars])
    if (ladder.grant_w != bisection.grant_w)[untied].any():
        raise LowtideError("the ladder and the bisection granted different power")
