"""Slots under a binding limit, with one board in twenty silent and with all reconnecting."""

import time

from lowtide_aggregator.control.timing import SETTLE_S, Timing
from lowtide_common.lease import FALLBACK_HOLD_S, LEASE_S
from lowtide_hil.bench.site import running_site

_SILENT_EVERY = 20
ON_FALLBACK_S = LEASE_S + FALLBACK_HOLD_S + SETTLE_S


def measure(boards: int, broker: str, timing: Timing, silence_s: float) -> dict[str, float]:
    with running_site(boards, broker, timing, limited=True) as bench:
        fleet = bench.fleet
        silent_boards = fleet.silence(_SILENT_EVERY)
        silent = bench.slot()
        fleet.run_for(silence_s)

        dropped_s = time.monotonic()
        fleet.reconnect()
        storm = bench.slot()
        fleet.run(lambda: fleet.connected and all(not board.seat.stale for board in fleet.boards))
        rejoin_s = time.monotonic() - dropped_s
        bench.settle()
        after = bench.slot()
        bench.settle()
        return {
            "boards": boards,
            "silent_boards": silent_boards,
            "silent_close_s": silent.closed_s - silent.called_s,
            "silent_missed": silent.missed,
            "reconnect_close_s": storm.closed_s - storm.called_s,
            "reconnect_missed": storm.missed,
            "rejoin_s": rejoin_s,
            "next_close_s": after.closed_s - after.called_s,
            "next_missed": after.missed,
            "budget_w": bench.budget_w,
            "peak_draw_w": fleet.peak_w,
            "final_draw_w": fleet.draw_w,
            "peak_memory_mb": bench.ask("peak_bytes") / 1e6,
        }
