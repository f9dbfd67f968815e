"""Time the NumPy model against ACN-Sim, and at ten times the cars and the days.

Run it from the project's root, after `pip install acnportal "setuptools<81"`:
python -m benchmarks.model
"""

import sys
import time
import tracemalloc
from dataclasses import replace

from acnportal import acnsim, algorithms

from lowtide_hil.study import model
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.optimum import solve
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.scenario import Scenario

HOMES, CARS = 1890, 1021  # The paper's 37-bus feeder, with 30% of its cars electric.
VOLTS = 120
POLICIES = {"paper": Options("paper", beta=0.0205, offset_kwh=577), "auto": Options("auto")}
MIN_SPEEDUP = {"paper": 100, "auto": 30}
MAX_GROWTH = 12


def acn_sim_s(scenario: Scenario) -> tuple[float, float]:
    """The time of least-laxity-first, and the share of the energy that it delivers.

    It needs a cap on the cars' power to have anything to decide. It gets the optimum's highest.
    """
    stays = scenario.stays
    cap_kw = solve(scenario).ev_w.max() / 1000
    stations = [str(seat) for seat in range(len(scenario.chargers))]
    network = acnsim.sites.simple_acn(stations, voltage=VOLTS, aggregate_cap=cap_kw)
    events = acnsim.EventQueue()
    for index, seat in enumerate(stays.seat):
        first, end, kwh = (
            int(stays.first[index]),
            int(stays.end[index]),
            stays.need_wh[index] / 1000,
        )
        battery = acnsim.Battery(kwh, 0, stays.power_w[index] / 1000)
        car = acnsim.EV(first, end, kwh, stations[seat], str(index), battery)
        events.add_event(acnsim.PluginEvent(first, car))
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    minutes = scenario.slot_s / 60
    simulator = acnsim.Simulator(network, scheduler, events, scenario.start, minutes, verbose=False)
    started_s = time.process_time()
    simulator.run()
    return time.process_time() - started_s, acnsim.proportion_of_energy_delivered(simulator)


def model_s(scenario: Scenario, options: Options) -> float:
    """The best of three runs. Each starts from a copy, so it pays for snapping to slots."""
    times_s = []
    for _ in range(3):
        started_s = time.process_time()
        model.run(replace(scenario), options)
        times_s.append(time.process_time() - started_s)
    return min(times_s)


def model_bytes(scenario: Scenario, options: Options) -> int:
    tracemalloc.start()
    model.run(replace(scenario), options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    day = neighbourhood(HOMES, CARS, 1)
    larger = {
        "cars": neighbourhood(10 * HOMES, 10 * CARS, 1),
        "days": neighbourhood(HOMES, CARS, 10),
    }
    theirs_s, delivered = acn_sim_s(day)
    print(f"ACN-Sim: {theirs_s:.1f} s of CPU for a day of {CARS:,} cars, {delivered:.1%} delivered")
    passed = True
    for name, options in POLICIES.items():
        ours_s, ours_bytes = model_s(day, options), model_bytes(day, options)
        print(f"{name}: {ours_s:.3f} s, {ours_bytes / 1e6:.1f} MB, {theirs_s / ours_s:.0f}x faster")
        passed &= theirs_s / ours_s >= MIN_SPEEDUP[name]
        for what, scenario in larger.items():
            slower = model_s(scenario, options) / ours_s
            bigger = model_bytes(scenario, options) / ours_bytes
            print(f"  ten times the {what}: {slower:.1f}x the time, {bigger:.1f}x the memory")
            passed &= max(slower, bigger) <= MAX_GROWTH
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
