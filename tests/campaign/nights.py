"""Random nights with limits that bind: are the cars full in time, and how often are they stopped?

python -m tests.campaign.nights --nights 200 --jobs 2
"""

import argparse
import random
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import numpy as np

from lowtide_aggregator.control.tariff import Prices, Tariff
from lowtide_hil.rig import Auto, Car, Timing
from tests.campaign import seeds
from tests.campaign.fuses import ROUNDING, as_limit
from tests.campaign.night import LEARNING_S, NIGHT_S, SLOT_S, START_HOUR, Night, clock
from tests.support.sites import in_process_rig

TARGET = 0.99  # The share of sessions that are full, and the share with few stops.
FEW_STOPS, TOO_MANY_STOPS = 4, 10
_OVER_STEPS = 3  # The gateway gets one reading in each step, and may need two to end an excess.


@dataclass
class Outcome:
    short_wh: list[float]  # For each session, at its departure.
    stops: list[int]
    excess: str  # The first limit that stayed exceeded. No car may be filled that way.
    report: str

    @property
    def is_flawless(self):
        return not any(self.short_wh) and max(self.stops) <= FEW_STOPS and not self.excess


def falling_prices(first_s, count):
    """The worst for a departure: from noon on, each quarter hour is cheaper than the last."""
    price = -((first_s // 900 + np.arange(count) + 48) % 96) / 960
    return Prices(price, price, np.ones(count, bool))


def play(seed, tariff=None):
    random.seed(seed)  # The firmware's own jitter.
    night, excess = Night(seed), ""
    cars = [Car(stay.need_wh, stay.car_w, phases=stay.car_phases) for stay in night.stays]
    over_steps = dict.fromkeys((fuse.name for fuse in night.fuses), 0)
    with in_process_rig(
        Auto(SLOT_S),
        limit=as_limit(night.fuses),
        timing=Timing.slot_by_slot(SLOT_S),
        start=datetime(2025, 1, 6, START_HOUR, tzinfo=UTC),
        tariff=tariff,
    ) as rig:
        for at_s in range(-LEARNING_S, 0, SLOT_S):
            _control(rig, night, at_s)
            rig.skip(SLOT_S)
        for stay in night.stays:
            rig.add_board(stay.rating)
        for at_s in range(0, NIGHT_S, night.step_s):
            _come_and_go(rig, night, cars, at_s)
            _control(rig, night, at_s)
            for fuse in night.fuses:
                is_over = (fuse.load(rig) > fuse.limits + ROUNDING).any()
                over_steps[fuse.name] = (over_steps[fuse.name] + 1) * is_over
                if over_steps[fuse.name] == _OVER_STEPS and not excess:
                    load = fuse.load(rig).round(1).tolist()
                    excess = f"{fuse.name or 'main'} stays over its limit at {clock(at_s)}: {load}"
            rig.skip(night.step_s)
    short_wh, stops = [car.need_ws / 3600 for car in cars], [car.stops for car in cars]
    headline = f"seed {seed}: Wh short {[round(each) for each in short_wh]}, stops {stops}"
    headline += f"; {excess}" * bool(excess)
    return Outcome(short_wh, stops, excess, "\n    ".join([headline, *night.describe()]))


def _come_and_go(rig, night, cars, at_s):
    for stay, board, car in zip(night.stays, rig.boards, cars, strict=True):
        if at_s == stay.leaves_s:
            board.unplug()
        elif at_s == stay.arrives_s:
            board.plug(car)
            board.wish(ready_at=rig.time_s + stay.leaves_s - at_s)


def _control(rig, night, at_s):
    for fuse in night.fuses:
        fuse.panel(rig).base_a = night.base_a(fuse, at_s).tolist()
    rig.settle()
    rig.control()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nights", type=int, default=200)
    parser.add_argument("--brief", action="store_true", help="one line for each flawed night")
    parser.add_argument("--prices", action="store_true", help="prices that fall all night")
    seeds.add_flags(parser)
    args = parser.parse_args()
    if args.nights < 1:
        parser.error("--nights: give 1 or more")
    short_wh, stops, excesses = [], [], 0
    priced = partial(play, tariff=Tariff(falling_prices) if args.prices else None)
    for outcome in seeds.run_each(priced, args.nights, args):
        short_wh += outcome.short_wh
        stops += outcome.stops
        excesses += bool(outcome.excess)
        if not outcome.is_flawless:
            print(outcome.report.splitlines()[0] if args.brief else outcome.report, flush=True)
    full = short_wh.count(0) / len(stops)
    gentle = sum(each <= FEW_STOPS for each in stops) / len(stops)
    print(f"{len(stops)} sessions in {args.nights} nights")
    print(f"full at departure: {full:.1%} (target {TARGET:.0%})")
    print(f"stopped at most {FEW_STOPS} times: {gentle:.1%} (target {TARGET:.0%})")
    print(f"most stops: {max(stops)} (target under {TOO_MANY_STOPS})")
    print(f"nights on which a limit stayed exceeded: {excesses} (target 0)")
    return min(full, gentle) < TARGET or max(stops) >= TOO_MANY_STOPS or excesses > 0


if __name__ == "__main__":
    sys.exit(main())
