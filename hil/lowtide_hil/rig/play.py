"""Plays a scenario on the rig, slot by slot."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowtide_aggregator.broker.process import BrokerProcess
from lowtide_aggregator.control.arrays import Floats
from lowtide_aggregator.control.calendar import offset_s
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing.flags import DEFAULTS
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.rig import Rig
from lowtide_hil.study.market_tariff import tariff_for
from lowtide_hil.study.model import make_policy
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import EFFICIENCY_PCT, Scenario

MAX_BOARDS = 400
MAX_NEED_WH = 1_000_000  # Beyond it, a SoC in parts per million no longer gives the need exactly.


def rig_for(
    scenario: Scenario,
    options: Options,
    broker: BrokerProcess | tuple[str, int] | None = None,
    earlier_base_w: Sequence[int] = (),
) -> Rig:
    """`earlier_base_w` is what the gateway's meter read in the slots before the scenario."""
    if len(scenario.chargers) > MAX_BOARDS:
        raise InputError(
            f"the sessions use {len(scenario.chargers)} chargers, and the rig runs at most "
            f"{MAX_BOARDS} boards: use `lowtide simulate`"
        )
    if scenario.stays.need_wh.max(initial=0) > MAX_NEED_WH:
        raise InputError("the rig's cars take at most 1,000 kWh a session: use `lowtide simulate`")
    policy, limit = make_policy(options, scenario.slot_s), options.limit
    for slot, base_w in enumerate(earlier_base_w, -len(earlier_base_w)):
        time_s = scenario.time_s(slot)
        policy.open(time_s, time_s + offset_s(scenario.zone, time_s), base_w, options.limit_w)
        policy.close((), 0, 0)
    return Rig(
        policy,
        limit=replace(
            limit, circuits=tuple(replace(c, includes_chargers=None) for c in limit.circuits)
        ),
        meter_includes_chargers=False,
        timing=Timing.slot_by_slot(scenario.slot_s, scenario.time_s(0) % scenario.slot_s),
        start=scenario.start,
        zone=scenario.zone,
        broker=broker,
        tariff=tariff_for(scenario, options),
    )


class Drivers:
    """Plugs and unplugs the scenario's cars, and types their wishes."""

    def __init__(self, rig: Rig, scenario: Scenario, options: Options) -> None:
        self.cars: dict[int, Car] = {}  # By session.
        self._rig, self._scenario, self._options = rig, scenario, options
        self._reads_soc = scenario.reads_soc(options.soc_known)
        self._arriving: dict[int, list[int]] = defaultdict(list)
        self._leaving: dict[int, list[int]] = defaultdict(list)
        stays = scenario.stays
        for session in np.flatnonzero(stays.end > stays.first).tolist():
            self._arriving[int(stays.first[session])].append(session)
            self._leaving[int(stays.end[session])].append(session)
        largest_wh = int(stays.need_wh.max(initial=0))
        self.battery_wh = max(DEFAULTS["battery_wh"], -(-largest_wh * EFFICIENCY_PCT // 100))

    def come_and_go(self, slot: int) -> None:
        rig, stays = self._rig, self._scenario.stays
        for session in self._leaving[slot]:
            rig.boards[stays.seat[session]].unplug()
        rig.settle()
        for session in self._arriving[slot]:
            board, power_w = rig.boards[stays.seat[session]], int(stays.power_w[session])
            car = Car(int(stays.need_wh[session]), power_w, self.battery_wh, EFFICIENCY_PCT)
            self.cars[session] = board.plug(car)
            known = self._options.departures_known
            ready_at = self._scenario.time_s(int(stays.end[session])) if known else None
            board.wish(ready_at=ready_at, private=self._options.private)
            if self._reads_soc[stays.seat[session]]:
                board.wish(car_w=power_w)
            if board.rating.priority != stays.priority[session]:
                board.rating = replace(board.rating, priority=int(stays.priority[session]))
                rig.enrol()
        rig.settle()

    def outcome(self, ev_w: Floats) -> Outcome:
        """With what each car has had."""
        delivered_wh = np.zeros(len(self._scenario.sessions))
        starts = np.zeros(len(delivered_wh), np.int64)
        for session, car in self.cars.items():
            delivered_wh[session], starts[session] = car.delivered_ws / 3600, car.starts
        return Outcome(ev_w, delivered_wh, starts)


def play(
    rig: Rig,
    scenario: Scenario,
    options: Options,
    traced: Iterable[int] = (),
    on_slot: Callable[[int], None] = lambda slot: None,
) -> Outcome:
    """`rig` comes from `rig_for`. Every figure but the reference is measured on the cars."""
    drivers, stays = Drivers(rig, scenario, options), scenario.stays
    # The scenario's cars neither taper nor preheat, so a board that knows them needs no margin.
    known: dict[str, Any] = {"margin_s": 0, "preheat_s": 0, "battery_wh": drivers.battery_wh}
    wishes = {"ready_by": list(options.ready_by)} if options.ready_by else {}
    reads_soc = scenario.reads_soc(options.soc_known)
    for rating, has_soc in zip(scenario.chargers, reads_soc, strict=True):
        settings = known | {"efficiency_pct": EFFICIENCY_PCT} if has_soc else {"soc": None}
        rig.add_board(rating, wishes=wishes, **settings)
    rig.settle()
    total_ws = np.zeros(scenario.slots + 1)
    reference_w = np.zeros(scenario.slots, np.int64)
    traces: dict[int, list[float]] = {session: [] for session in traced}
    for slot in range(scenario.slots):
        drivers.come_and_go(slot)
        for session, trace in traces.items():
            if stays.first[session] <= slot < stays.end[session]:
                trace.append(drivers.cars[session].need_ws / 3600)
        rig.base_w = float(scenario.base_w[slot])
        rig.control()
        rounds = rig.coordinator.market.rounds
        assert rounds
        reference_w[slot] = rounds.auction.reference_w
        rig.skip(scenario.slot_s)
        total_ws[slot + 1] = sum(car.delivered_ws for car in drivers.cars.values())
        if peaks := rig.coordinator.supply.tariff.peaks:  # What the meter read during the jump.
            total_w = rig.base_w + (total_ws[slot + 1] - total_ws[slot]) / scenario.slot_s
            peaks.note(scenario.time(slot).timestamp(), scenario.slot_s, total_w, rig.base_w)
        on_slot(slot + 1)
    return replace(
        drivers.outcome(np.diff(total_ws) / scenario.slot_s),
        reference_w=reference_w,
        traces={session: np.array(trace) for session, trace in traces.items()},
    )
