"""What runs all day: renewals, statuses and history, and a slot every quarter of an hour."""

import time

import numpy as np
import psutil  # type: ignore[import-untyped, unused-ignore]

from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.gateway.history.recorder import ROW_S
from lowtide_hil.bench.site import BenchSite, running_site

_DAY_S = 86400


def measure(boards: int, broker: str, limited: bool, timing: Timing) -> dict[str, float]:
    """Watch five renewals and then one change of slot, and scale each to a day."""
    with running_site(boards, broker, timing, limited) as bench:
        start = _counters(bench)
        bench.fleet.run_for(5 * timing.renew_s)
        middle = _counters(bench)
        bench.slot()
        for _ in range(timing.slot_s // ROW_S - 1):  # The slot's other rows of history.
            bench.fleet.run_for(timing.renew_s)
            bench.ask("skip", ROW_S)
        bench.settle()
        # Whole renewals, so that the steady rate can be taken off.
        bench.fleet.run_for((middle[0] - time.monotonic()) % timing.renew_s)
        change = _counters(bench) - middle
        peak_bytes = bench.ask("peak_bytes")
        broker_bytes = psutil.Process(bench.broker.pid).memory_info().rss
    steady = (middle - start) / (middle - start)[0]
    _, gateway, broker_share, up, down = steady + (change - steady * change[0]) / timing.slot_s
    return {
        "boards": boards,
        "gateway_cpu_pct": 100 * gateway,
        "broker_cpu_pct": 100 * broker_share,
        "up_bytes_per_board_day": round(up * _DAY_S / boards),
        "down_bytes_per_board_day": round(down * _DAY_S / boards),
        "peak_memory_mb": peak_bytes / 1e6,
        "broker_memory_mb": broker_bytes / 1e6,
    }


def _counters(bench: BenchSite) -> Floats:
    cpu_s = [
        sum(psutil.Process(each.pid).cpu_times()[:2]) for each in (bench.gateway, bench.broker)
    ]
    return np.array([time.monotonic(), *cpu_s, bench.fleet.bytes_up, bench.fleet.bytes_down])
