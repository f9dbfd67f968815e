"""Read users' load and session files."""

import csv
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.scenario import Scenario, Session


def read_scenario(
    base_load: str | Path,
    sessions: str | Path,
    *,
    timezone: str | None = None,
    charger_kw: float | None = None,
    days: float | None = None,
) -> Scenario:
    load = _rows(base_load)[: round(days * 96) if days else None]
    start = datetime.fromisoformat(load[0]["time"])
    end = start + timedelta(minutes=15 * len(load))
    read = (
        Session(
            row["charger"],
            datetime.fromisoformat(row["arrival"]),
            datetime.fromisoformat(row["departure"]),
            float(row["kwh"]),
            float(row.get("max_kw") or charger_kw or 7.2),
            int(row.get("priority") or 0),
        )
        for row in _rows(sessions)
    )
    return Scenario(
        start,
        np.array([round(float(row["kw"]) * 1000) for row in load], np.int64),
        tuple(each for each in read if each.arrival < end and each.departure > start),
        zone=ZoneInfo(timezone) if timezone else UTC,
    )


def read_day_curve(path: str | Path, *, load_unit: str | None = None) -> Floats:
    hours, kw = np.array([[float(cell) for cell in row.values()] for row in _rows(path)]).T
    return np.repeat(kw[np.argsort(hours)], 96 // len(kw))


def _rows(path: str | Path) -> list[dict[str, str]]:
    return list(csv.DictReader(Path(path).read_text().splitlines()))
