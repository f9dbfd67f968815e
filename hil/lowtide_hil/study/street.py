"""The demo's made-up street: the neighbourhood's homes and hours, with the cars of today."""

from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.ratings import Charger
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.scenario import Scenario

# From house to house: amps, phases, and the usual need in kWh. That is 3.7, 7.4 and 11 kW.
_KINDS = ((16, 1, 7), (32, 1, 11), (16, 3, 14))
_SPREAD = 0.5  # Of the logarithm of a day's need: one day in twelve takes twice the usual.
_MOST_TIMES_USUAL = 3
_SOC_EVERY = 4  # Most cars offer no SoC.


def chargers(cars: int) -> list[Charger]:
    found = []
    for car in range(cars):
        max_a, count, _ = _KINDS[car % len(_KINDS)]
        phases = tuple((car + car // 3 + line) % 3 + 1 for line in range(count))
        found.append(Charger(f"house-{car + 1}", max_a=max_a, phases=phases))
    return found


def street(homes: int, cars: int, seed: int = 0) -> Scenario:
    """A day from noon to noon. Cars come home by house number, so each keeps its seat every day."""
    day, enrolled = neighbourhood(homes, cars, 1, seed), chargers(cars)
    times_usual = np.random.default_rng([seed, 1]).lognormal(0, _SPREAD, cars)
    times_usual = times_usual.clip(max=_MOST_TIMES_USUAL)
    sessions = tuple(
        replace(
            session,
            charger=enrolled[car].name,
            kwh=round(_KINDS[car % len(_KINDS)][2] * float(times_usual[car]), 1),
            max_kw=enrolled[car].max_w / 1000,
        )
        for car, session in enumerate(sorted(day.sessions, key=lambda each: each.arrival))
    )
    without_soc = frozenset(each.name for car, each in enumerate(enrolled) if car % _SOC_EVERY)
    return replace(day, sessions=sessions, without_soc=without_soc)
