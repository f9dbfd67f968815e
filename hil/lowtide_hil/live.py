"""`lowtide demo --live`: the real gateway and its pages, with emulated boards on a fast clock."""

import itertools
import secrets
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.links import DriverLink
from lowtide_aggregator.frontends.web.logins import Logins
from lowtide_aggregator.frontends.web.server import serving
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.site import Site, create
from lowtide_hil.rig import Rig
from lowtide_hil.rig.board import EXACT_SOC
from lowtide_hil.rig.play import Drivers
from lowtide_hil.study.calibrate import with_constants
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.report.wording import knowledge
from lowtide_hil.study.scenario import EFFICIENCY_PCT, Scenario
from lowtide_hil.study.street import chargers, street

HOMES, CARS = 11, 6
SPEED = 300  # A night takes two minutes.
_STEP_S = 60
_PAST_STEP_S = 900  # A slot at a time, so that the visitor waits only seconds.
_PAST = timedelta(days=2, hours=8)  # From noon, so the visitor comes in at 20:00.
# A lease outlasts a step, since the boards and the gateway act only between steps.
_TIMING = Timing(lease_s=2 * _PAST_STEP_S, renew_s=_STEP_S, stagger_s=0)

_SETTINGS = """
[site]
name = "Tide Street (demo)"
policy = "{policy}"
{constants}
[limit]
kw = 35
phase_a = 63
[meter]  # The rig supplies its readings.
kind = "mqtt"
topic = "demo/meter"
includes_chargers = false
[tariff]
price = 0.30
[tariff.period.night]
hours = "22:00-07:00"
price = 0.18
"""


def run_live(policy: str) -> None:
    """Until interrupted."""
    start = datetime.now(UTC).replace(hour=12, minute=0, second=0, microsecond=0) - timedelta(2)
    first = _day(start, 0)
    options = with_constants(first, Options(policy))
    with suppress(KeyboardInterrupt), ExitStack() as exits:
        folder = exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-demo-"))
        site = _site(Path(folder), options)
        print(f"Running two days on {CARS} MicroPython boards, for the chart", file=sys.stderr)
        print(*knowledge(first, options), sep="\n", file=sys.stderr)
        limit = site.config.control_limit
        rig = exits.enter_context(Rig(limit=limit, meter_includes_chargers=False, start=start))
        rig.kill_aggregator()
        for board in site.boards():
            soc = None if board.name in first.without_soc else EXACT_SOC
            rig.add_board(board.charger, efficiency_pct=EFFICIENCY_PCT, soc=soc)
        gateway = exits.enter_context(closing(Gateway(site, _TIMING)))
        rig.start_aggregator(gateway)
        steps = _steps(rig, start, options)
        while rig.now_s < _PAST.total_seconds():
            next(steps)
        _invite(site, exits.enter_context(serving(gateway, port=0)))
        while True:
            due_s = time.monotonic() + _STEP_S / SPEED
            next(steps)
            time.sleep(max(0, due_s - time.monotonic()))


def _site(folder: Path, options: Options) -> Site:
    constants = f"beta = {options.beta}\noffset = {options.offset_kwh}" if options.beta else ""
    create(folder, host="127.0.0.1")
    (folder / "site.toml").write_text(_SETTINGS.format(policy=options.policy, constants=constants))
    site = Site.open(folder)
    for charger in chargers(CARS):
        site.enrol(charger)
    return site


def _day(start: datetime, number: int) -> Scenario:
    """Noon to noon, with its own comings and goings and a little unrest in the base load."""
    day = street(HOMES, CARS, seed=number)
    shift = start + timedelta(days=number) - day.start
    sessions = tuple(
        replace(each, arrival=each.arrival + shift, departure=each.departure + shift)
        for each in day.sessions
    )
    base_w = day.base_w * np.random.default_rng(number).normal(1, 0.015, day.slots)
    return replace(day, start=day.start + shift, base_w=base_w.astype(np.int64), sessions=sessions)


def _steps(rig: Rig, start: datetime, options: Options) -> Iterator[None]:
    for number in itertools.count():
        day = _day(start, number)
        drivers = Drivers(rig, day, options)
        for slot in range(day.slots):
            drivers.come_and_go(slot)
            rig.base_w = float(day.base_w[slot])
            step_s = _PAST_STEP_S if rig.now_s < _PAST.total_seconds() else _STEP_S
            for _ in range(day.slot_s // step_s):
                rig.control()
                rig.skip(step_s)
                yield
        drivers.come_and_go(day.slots)


def _invite(site: Site, address: str) -> None:
    credentials, password = Credentials(site), secrets.token_hex(8)
    credentials.set_password(password)
    print(f"Dashboard:     {address}/login?ticket={Logins(credentials).begin()}")
    print(f"Driver's page: {DriverLink.of(credentials, address, 'house-1').url}")
    print(f"Password:      {password}")
    print(f"The clock runs {SPEED} times as fast as yours. Ctrl-C stops it.", flush=True)
