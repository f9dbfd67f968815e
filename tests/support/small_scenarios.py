"""Scenarios small enough to work out on paper."""

from datetime import UTC, datetime, timedelta

import numpy as np

from lowtide_hil.study import Scenario, Session

START = datetime(2025, 1, 6, tzinfo=UTC)


def hourly(base_kw, *stays):
    """Slots of one hour. Each stay is (first hour, end hour, kWh, kW), on a charger of its own."""
    sessions = tuple(
        Session(f"c{n}", START + timedelta(hours=first), START + timedelta(hours=end), kwh, kw)
        for n, (first, end, kwh, kw) in enumerate(stays)
    )
    return Scenario(START, (np.array(base_kw) * 1000).astype(np.int64), sessions, slot_s=3600)
