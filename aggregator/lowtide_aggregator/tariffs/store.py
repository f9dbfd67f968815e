"""prices.json: a source's day-ahead prices, as runs of quarter hours."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lowtide_aggregator import files
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.tariffs.intervals import MOST_ELSEWHERE
from lowtide_common.auto import STEP_S

_MAX_BYTES = 4 * 1024 * 1024

log = logging.getLogger("lowtide")


class Store:
    """A file that is damaged, newer or another source's is passed over, and then set aside."""

    def __init__(self, folder: Path, source: Mapping[str, object]) -> None:
        self._path, self._source = folder / "prices.json", source
        self._is_passed_over = False

    def load(self) -> dict[int, float]:
        try:
            if files.revision(self._path) is None:
                return {}
            stored = files.read_json(self._path, _MAX_BYTES)
            if stored.get("source") == self._source:
                return _by_start(stored["runs"])
            cause = "are another source's"
        except (InputError, KeyError, TypeError, ValueError):
            cause = "are damaged, or from a newer lowtide"
        log.warning("the prices in %s %s, so they are not used", self._path, cause)
        self._is_passed_over = True
        return {}

    def save(self, by_start: Mapping[int, float]) -> None:
        runs: list[dict[str, Any]] = []
        for start_s in sorted(by_start):
            if start_s - STEP_S not in by_start:
                runs.append({"start": start_s, "prices": []})
            runs[-1]["prices"].append(by_start[start_s])
        if self._is_passed_over and files.revision(self._path):
            with files.writing(self._path):
                self._path.replace(self._path.with_suffix(".old.json"))
        self._is_passed_over = False
        files.write_json(self._path, {"source": self._source, "runs": runs})


def _by_start(runs: Any) -> dict[int, float]:
    by_start = {}
    for run in runs:
        for count, price in enumerate(run["prices"]):
            start_s = run["start"] + count * STEP_S
            if type(start_s) is not int or start_s % STEP_S or not abs(price) <= MOST_ELSEWHERE:
                raise ValueError
            by_start[start_s] = float(price)
    return by_start
