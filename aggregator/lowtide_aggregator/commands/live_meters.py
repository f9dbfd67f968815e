"""`lowtide check --live`: a few readings from each meter, and what looks wrong with them."""

import json
import queue
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from math import inf
from time import monotonic, sleep
from typing import Any

from lowtide_aggregator.broker.supervisor import Supervisor
from lowtide_aggregator.control.timing import METER_S
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.gateway import presence
from lowtide_aggregator.meters import MeterSettings, diagnosis
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.site import Site
from lowtide_aggregator.site.circuits import Level

READINGS = 3
WAIT_S = 30  # Long enough for the slowest meter, and for a silent port to say so.
STATUS_EVERY_S = 1.0
_CONNECT_S = 10


def heading(level: Level) -> str:
    return f"[{'.'.join(level.meter_keys)}]"


class _Watch:
    """One meter's news. It arrives on the meter's thread, and is taken up on the main one."""

    def __init__(self, site: Site, level: Level, settings: MeterSettings) -> None:
        self.name, self.settings, self._level = heading(level), settings, level
        self._counts_phases = site.config.counts_phases_on(level.name)
        volts, grid = site.config.site.volts, site.config.site.grid
        self._mounting = settings.mounting(volts, grid)
        self._news: queue.SimpleQueue[tuple[float, Sample | str]] = queue.SimpleQueue()
        self.meter = settings.open(lambda _: None, self._hear, volts, grid, observe=self._hear)
        self.samples: list[tuple[float, Sample]] = []
        self._complaints: list[str] = []
        self._has_retained = False

    @property
    def is_done(self) -> bool:
        return len(self.samples or self._complaints) >= READINGS

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        self._has_retained |= retained and topic in self.settings.topics
        self.meter.on_message(topic, payload, retained)

    def print_news(self) -> None:
        while not self._news.empty() and not self.is_done:
            at_s, news = self._news.get()
            if isinstance(news, str):
                self._complaints.append(news)
            else:
                self.samples.append((at_s, news))
                _print_reading(self.name, news.total_w, self._mounting.currents(news))

    def silence(self) -> str:
        if self._complaints:
            return self._complaints[-1]
        if self._has_retained:
            return "there is only a retained message, of unknown age: have it report every 10 s"
        if topics := self.settings.topics:
            return f"nothing arrived on {topics[0]}: check its topic, its login and its period"
        return f"nothing arrived in {WAIT_S} s"

    def findings(self) -> Iterator[str]:
        yield from dict.fromkeys(self._complaints)
        times_s = [at_s for at_s, _ in self.samples] + [monotonic()] * (not self.is_done)
        if (gap_s := max(b - a for a, b in pairwise(times_s))) > METER_S:
            yield f"it was silent for {gap_s:.0f} s: have it report every 10 s"
        each = [dict(self._about(sample)) for _, sample in self.samples]
        # One odd reading may have caught a load as it switched.
        counts = Counter(kind for found in each for kind in found)
        yield from (text for kind, text in each[-1].items() if 2 * counts[kind] > len(each))

    def _about(self, sample: Sample) -> Iterator[tuple[str, str]]:
        if self._counts_phases and (text := diagnosis.about_missing(self._mounting, sample)):
            yield "missing", text
        yield from diagnosis.about_values(self._mounting, sample)
        limit, most_a = self._level.limit, max(self._mounting.currents(sample) or [0])
        if sample.total_w / 1000 > (limit.kw or inf) or most_a > (limit.phase_a or inf):
            yield "over", f"it reads more than {self._level.table} allows: check the unit or scale"

    def _hear(self, news: Sample | str) -> None:
        self._news.put((monotonic(), news))


def show(site: Site) -> None:
    """Raises LowtideError if a meter gives no reading."""
    levels = [level for level in site.config.levels if level.meter]
    if not levels:
        raise InputError(f"{site.settings_path} has no [meter] for --live to read: add one")
    is_served = _is_served(site)
    # A second reader would take such a meter's port from the gateway.
    taken = [each for each in levels if is_served and each.meter and each.meter.has_one_reader]
    watches = [
        _Watch(site, each, each.meter) for each in levels if each.meter and each not in taken
    ]
    print(f"Waiting up to {WAIT_S} s for {READINGS} readings from each meter.", flush=True)
    _watch(site, watches, is_served)
    silent, found = [], []
    for watch in watches:
        if watch.samples:
            found += [f"{watch.name}: {text}." for text in watch.findings()]
        else:
            silent.append(f"{watch.name} gives no reading: {watch.silence()}")
    if is_served:
        status, missing = _from_gateway(site, taken)
        silent += [
            f"{heading(level)} gives the gateway no reading that it trusts" for level in missing
        ]
        alerts = [alert for alert in status["alerts"] if alert["kind"].startswith("meter_")]
        found += [f"the gateway says: {alert['text']} {alert['cure']}" for alert in alerts]
    for text in found:
        print(f"Warning: {text}")
    if silent:
        raise LowtideError("; ".join(silent))


def _is_served(site: Site) -> bool:
    try:
        with presence.only_gateway(site.path):
            return False
    except InputError:
        return True


def _watch(site: Site, watches: Sequence[_Watch], is_served: bool) -> None:
    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        for watch in watches:
            watch.on_message(topic, payload, retained)

    with ExitStack() as exits:
        if topics := site.config.meter_topics:
            is_ours = site.config.broker.kind != "mosquitto"  # That one, the operator runs.
            if is_ours and not is_served and not site.config.is_external("meters"):
                exits.enter_context(Supervisor(site, None, None))
            link = site.meter_link(on_message)
            for topic in topics:
                link.subscribe(topic)
            exits.enter_context(link.start(_CONNECT_S))
        for watch in watches:
            exits.callback(watch.meter.stop)
            watch.meter.start()
        deadline_s = monotonic() + WAIT_S
        while monotonic() < deadline_s and not all(watch.is_done for watch in watches):
            sleep(0.05)
            for watch in watches:
                watch.print_news()


def _from_gateway(site: Site, levels: Sequence[Level]) -> tuple[dict[str, Any], list[Level]]:
    """Prints the gateway's figures. Returns its last status, and the meters that it lacks."""
    if levels:
        names = ", ".join(map(heading, levels))
        print(f"The gateway holds the port of {names}. These are its figures, with the cars:")
    missing = list(levels)
    for turn in range(READINGS if levels else 1):
        sleep(STATUS_EVERY_S * bool(turn))
        status = json.loads(presence.ask(site.path))
        metered = {each["name"]: each for each in status.get("circuits", ()) if each["metered"]}
        for level in levels:
            figures = metered.get(level.name) if level.name else status
            if figures and figures["total_w"] is not None:
                _print_reading(heading(level), figures["total_w"], figures["phase_a"])
                missing = [each for each in missing if each is not level]
    return status, missing


def _print_reading(name: str, total_w: float, phase_a: Sequence[float] | None) -> None:
    phases = "  ".join(f"L{n} {amps:5.1f} A" for n, amps in enumerate(phase_a or (), 1))
    print(f"{name} {total_w:7.0f} W  {phases or 'total only'}", flush=True)
