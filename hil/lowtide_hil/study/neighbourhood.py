"""A made-up neighbourhood with the drivers and the vehicle of the paper's Case Study."""

from datetime import UTC, datetime, timedelta

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.scenario import EFFICIENCY_PCT, Scenario, Session

START = datetime(2025, 6, 2, 12, tzinfo=UTC)
SLOTS_A_DAY = 96
HOME_W = 1300
CHARGER_KW = 1.92
DAILY_KWH = 8.75  # Into the battery.
PLUG_KWH = round(DAILY_KWH * 100 / EFFICIENCY_PCT, 3)


def household_curve() -> Floats:
    """One day's shape, slot by slot from midnight: lowest before dawn, highest in the evening."""
    hour = (np.arange(SLOTS_A_DAY) + 0.5) * 24 / SLOTS_A_DAY
    return 1 + 0.38 * np.cos(np.pi * (hour - 17) / 12) + 0.12 * np.cos(np.pi * (hour - 20) / 6)


def neighbourhood(
    homes: int,
    cars: int,
    days: int,
    seed: int = 0,
    *,
    base_scale: float = 1.0,
    curve: Floats | None = None,
    priority_share: float = 0.0,
) -> Scenario:
    """Days from noon to noon. Cars come home at 17:00 ± 2 h and leave at 07:00 ± 1 h.

    `curve` is a day's shape in 96 slots from midnight, in any unit: a home's mean load is 1.3 kW
    times `base_scale`. The first `priority_share` of the cars have priority 1. With the same
    seed, a longer run begins like a shorter one.
    """
    shape = household_curve() if curve is None else curve
    day_w = np.roll(shape / shape.mean(), SLOTS_A_DAY // 2) * homes * HOME_W * base_scale
    random = np.random.default_rng(seed)
    sessions = []
    for day in range(days):
        noon = START + timedelta(days=day)
        # Minutes after noon. The clipping keeps each night apart from the next.
        times = random.normal((5 * 60, 19 * 60), (2 * 60, 60), (cars, 2))
        times = times.clip((0, 14 * 60), (13 * 60, 24 * 60)).round()
        sessions += [
            Session(
                f"car-{car + 1}",
                noon + timedelta(minutes=arrival),
                noon + timedelta(minutes=departure),
                PLUG_KWH,
                CHARGER_KW,
                priority=int(car < round(priority_share * cars)),
            )
            for car, (arrival, departure) in enumerate(times.tolist())
        ]
    return Scenario(START, np.tile(day_w.round().astype(np.int64), days), tuple(sessions))
