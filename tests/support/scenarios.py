"""Small scenarios on which the rig and the model must agree."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.scenario import Scenario


def assert_same(on_rig, modelled):
    np.testing.assert_array_equal(on_rig.ev_w, modelled.ev_w)
    np.testing.assert_array_equal(on_rig.starts, modelled.starts)
    np.testing.assert_allclose(on_rig.delivered_wh, modelled.delivered_wh, atol=1e-6)


def mixed_fleet(days):
    """Cars of several powers and priorities, on a base load that goes negative."""
    scenario = neighbourhood(8, 5, days, seed=3)
    sessions = tuple(
        replace(
            each, max_kw=(1.92, 3.7, 7.2, 11)[n % 4], kwh=4 + 3.001 * (n % 5), priority=n % 3 - 1
        )
        for n, each in enumerate(scenario.sessions)
    )
    # The clocks go back in the second night.
    shift = datetime(2025, 10, 24, 12, tzinfo=UTC) - scenario.start
    sessions = tuple(
        replace(each, arrival=each.arrival + shift, departure=each.departure + shift)
        for each in sessions
    )
    return Scenario(
        scenario.start + shift, scenario.base_w - 9000, sessions, zone=ZoneInfo("Europe/Oslo")
    )


def priced(scenario):
    """With prices that have two peaks a day, some noise, and now and then fall below zero."""
    start_s = int(scenario.start.timestamp()) + 900 * np.arange(scenario.slots + 192)
    noise = np.random.default_rng(0).normal(0, 0.02, len(start_s))
    price = 0.08 - 0.07 * np.cos((start_s - 3600) * 2 * np.pi / 43200) + noise
    return replace(scenario, prices=dict(zip(start_s.tolist(), price.tolist(), strict=True)))
