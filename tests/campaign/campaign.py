"""A seeded fault campaign, judged only by the power that the emulated cars draw.

python -m tests.campaign.campaign --schedules 1000
python -m tests.campaign.campaign --schedules 50 --on-rig
"""

import argparse
import random
import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.policy import Auto, Uncontrolled
from lowtide_aggregator.control.timing import Timing
from lowtide_hil.rig import Car, Charger, Limit, Rig
from tests.support.sites import in_process_rig

FAULTS_FROM_S, FAULTS_TO_S, RECOVERED_BY_S = 20, 220, 620
STEP_S = 15  # An excess from a step in the base load ends within this, if boards are reachable.
BLIND_STEP_S = 60  # And within this if they are not.
SLOT_S = 30  # Short, so that faults meet auctions.
VOLTS = 230


class Broken(AssertionError):
    pass


@dataclass
class Result:
    longest_step_excess_s: int = 0  # While every board was reachable.
    recovery_s: int = 0


class Schedule:
    def __init__(self, seed, make_site=in_process_rig):
        self.random = rng = random.Random(seed)
        random.seed(seed)  # The firmware's own jitter, when it runs in this process.
        ratings = [self._rating(number) for number in range(rng.randint(3, 6))]
        # The limit leaves room for what a board may draw alone, as `serve` demands at start-up.
        alone_w = sum(max(r.fallback_w, r.min_w) * np.array(r.shares) for r in ratings)
        self.base_max_w = rng.randint(3000, 12000)
        least_w = alone_w + self.base_max_w * np.array([1, 1 / 3, 1 / 3, 1 / 3])
        phase_a = least_w[1:].max() / VOLTS + rng.uniform(0, 10) if rng.random() < 0.5 else None
        self.limit = Limit(int(least_w[0]) + rng.randint(1, 6000), phase_a)
        self.site = make_site(
            Auto(SLOT_S) if rng.random() < 0.5 else Uncontrolled(),
            limit=self.limit,
            meter_includes_chargers=rng.random() < 0.7,
            timing=Timing(SLOT_S),
        )
        self.ratings = ratings
        self.events = defaultdict(list)
        self.troubled = []  # Spans in which some board may not be reachable.
        self.steps = []  # When the base load rose, and by how much.

    def run(self):
        with self.site as site:
            self._set_up()
            result, excess_s = Result(), 0
            while site.now_s < RECOVERED_BY_S:
                for event in self.events[site.now_s]:
                    event()
                site.advance(1)
                excess_s = excess_s + 1 if self._judge() else 0
                if not self._troubled_since(site.now_s - excess_s - 1):
                    result.longest_step_excess_s = max(result.longest_step_excess_s, excess_s)
                if site.now_s > FAULTS_TO_S + BLIND_STEP_S and self._recovered():
                    result.recovery_s = site.now_s - FAULTS_TO_S
                    return result
            raise Broken(f"no recovery: the cars draw {[b.draw_w for b in site.boards]} W")

    def _rating(self, number):
        rng = self.random
        phases = tuple(rng.sample((1, 2, 3), 3 if rng.random() < 0.25 else 1))
        return Charger(f"bay-{number}", rng.choice((16, 32)), rng.choice((0, 6, 8)), phases)

    def _set_up(self):
        rng, site = self.random, self.site
        site.base_w = rng.uniform(0, self.base_max_w)
        for rating in self.ratings:
            board = site.add_board(rating, min_on_s=10, min_off_s=10)
            self.events[rng.choice((0, 0, rng.randint(1, 150)))].append(
                lambda b=board: self._plug(b)
            )
        self._meter(lagging=rng.random() < 0.5)
        for _ in range(rng.randint(1, 4)):
            self.events[rng.randint(FAULTS_FROM_S, FAULTS_TO_S)].append(self._step)
        faults = (self._meddle, self._meddle, self._partition, self._one_way, self._power_cut)
        faults += (self._restart_aggregator, self._restart_broker, self._lose_meter, self._swap_car)
        for fault in rng.sample(faults, rng.randint(1, 5)):
            start_s = rng.randint(FAULTS_FROM_S, FAULTS_TO_S - 1)
            end_s = min(start_s + rng.choice((1, 5, 20, 40, 90)), FAULTS_TO_S)
            begin, end = fault(rng.sample(site.boards, rng.randint(1, len(site.boards))))
            self.events[start_s].append(begin)
            self.events[end_s].append(end)
            if fault != self._swap_car:
                # Delayed messages, and back-off before reconnecting, outlast the fault itself.
                self.troubled.append((start_s, end_s + 45))

    def _plug(self, board):
        if board.charger.car is None:
            board.plug(Car(55000, board.rating.max_w, response_s=self.random.randint(0, 6)))

    def _meter(self, lagging):
        self.meter_up, readings = True, {}

        def meter(reading):
            readings[self.site.now_s] = reading
            return readings.get(self.site.now_s - lagging) if self.meter_up else None

        self.site.meter = meter

    def _step(self):
        base_w = self.random.uniform(0, self.base_max_w)
        self.steps.append((self.site.now_s, max(base_w - self.site.base_w, 0)))
        self.site.base_w = base_w

    def _set_meddler(self, boards, meddler):
        return (
            lambda: [setattr(board.tap, "meddler", meddler) for board in boards],
            lambda: [setattr(board.tap, "meddler", None) for board in boards],
        )

    def _meddle(self, boards):
        rng = random.Random(self.random.random())
        rate, longest_s = rng.choice((0.1, 0.4, 0.9)), rng.choice((2, 10, 40))

        def meddler(topic, payload):
            if rng.random() > rate:
                return (0,)
            # No copy is a loss, one is a delay, and more are repeats, out of order.
            return [rng.randint(0, longest_s) for _ in range(rng.randint(0, 3))]

        return self._set_meddler(boards, meddler)

    def _one_way(self, boards):
        upward = self.random.random() < 0.5
        return self._set_meddler(
            boards, lambda topic, _: () if ("/up/" in topic) == upward else (0,)
        )

    def _partition(self, boards):
        return (
            lambda: [board.cut_link() for board in boards],
            lambda: [board.restore_link() for board in boards],
        )

    def _power_cut(self, boards):
        charger_too = self.random.random() < 0.5
        return (
            lambda: [board.cut_power(charger_too) for board in boards],
            lambda: [board.restore_power() for board in boards],
        )

    def _restart_aggregator(self, _):
        return self.site.kill_aggregator, self.site.start_aggregator

    def _restart_broker(self, _):
        return self.site.kill_broker, self.site.start_broker

    def _lose_meter(self, _):
        return lambda: setattr(self, "meter_up", False), lambda: setattr(self, "meter_up", True)

    def _swap_car(self, boards):
        return boards[0].unplug, lambda: self._plug(boards[0])

    def _troubled_since(self, since_s):
        return any(
            start_s <= self.site.now_s and since_s <= end_s for start_s, end_s in self.troubled
        )

    def _load_w(self):
        reading = self.site.reading()
        return np.array([reading.total_w, *np.array(reading.phase_a) * VOLTS])

    def _judge(self):
        """Whether the limit is exceeded. Raises unless recent steps account for all of it."""
        now_s = self.site.now_s
        excess_w = self._load_w() - self.limit.watts
        excused_w = sum(
            rise_w
            for at_s, rise_w in self.steps
            if now_s - at_s <= (BLIND_STEP_S if self._troubled_since(at_s) else STEP_S)
        )
        if (excess_w > excused_w * np.array([1, 1 / 3, 1 / 3, 1 / 3]) + 1e-3).any():
            raise Broken(f"at {now_s} s the limit is exceeded by {excess_w.max():.0f} W")
        return excess_w.max() > 1e-3

    def _recovered(self):
        """Every car has all that it can take, or is within 6 A of the limit."""
        spare_w = self.limit.watts - self._load_w()
        return all(
            board.draw_w == board.rating.max_w
            or (board.rating.min_w * np.array(board.rating.shares) > spare_w).any()
            for board in self.site.boards
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--schedules", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--on-rig", action="store_true", help="use MicroPython boards")
    args = parser.parse_args()
    results = []
    for seed in range(args.first, args.first + args.schedules):
        try:
            results.append(Schedule(seed, Rig if args.on_rig else in_process_rig).run())
        except Broken as error:
            print(f"seed {seed}: {error}", flush=True)
    print(f"{len(results)} of {args.schedules} schedules held")
    if results:
        print(f"longest excess after a step: {max(r.longest_step_excess_s for r in results)} s")
        print(f"slowest recovery: {max(r.recovery_s for r in results)} s")
    return len(results) != args.schedules


if __name__ == "__main__":
    sys.exit(main())
