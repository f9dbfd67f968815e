"""The least bill that perfect foresight and continuous rates allow."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_common.auto import STEP_S
from lowtide_hil.study.bill import Billing
from lowtide_hil.study.optimum import IDLE_SHARE
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.programme import Programme, Unsolved
from lowtide_hil.study.scenario import Scenario

MAX_SOLVED_CELLS = 1_000_000
MAX_SORTED_CELLS = 10_000_000
MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class LeastBill(Outcome):
    # No plan's bill lies further below this one's. It is 0 unless export can earn more than
    # import costs.
    doubt: float = 0.0


def least_bill(scenario: Scenario, options: Options, traced: Collection[int] = ()) -> LeastBill:
    """Of the plans that deliver the most that `options.limit_w` allows, the cheapest.

    A session that outlasts the run owes the share of its need that the run has of its stay.
    Raises Unsolved for a run that is too large.
    """
    _check_size(scenario, MAX_SORTED_CELLS)
    tariff, cells = Billing(scenario, options), _Cells(scenario)
    base_kw = scenario.base_w / 1000
    room_kw = np.full(scenario.slots, np.inf)
    if options.limit_w is not None:
        room_kw = np.maximum(options.limit_w / 1000 - base_kw, 0)
    power_kw, doubt = cells.cheapest_kw(tariff.buy), 0.0
    cars_compete = (
        tariff.peak_price > 0
        or (cells.load_kw(power_kw) > room_kw).any()
        or (tariff.sell != tariff.buy)[base_kw < 0].any()
    )
    if cars_compete:
        _check_size(scenario, MAX_SOLVED_CELLS)
        power_kw, doubt = _solve(tariff, cells, base_kw, room_kw)
    return LeastBill(**vars(cells.outcome(power_kw, traced)), doubt=doubt)


def cheapest_slots(scenario: Scenario, traced: Collection[int] = ()) -> Outcome:
    """Each car takes its own cheapest slots, knowing every price and heeding nothing else."""
    cells = _Cells(scenario)
    return cells.outcome(cells.cheapest_kw(Billing(scenario, Options()).buy), traced)


def _check_size(scenario: Scenario, most: int) -> None:
    if (cells := _slots_in_run(scenario).sum()) > most:
        raise Unsolved(
            f"the stays add up to {cells:,} slots, and the least bill takes at most {most:,}: "
            "run fewer days with --days"
        )


def _slots_in_run(scenario: Scenario) -> Ints:
    stays = scenario.stays
    return np.maximum(np.minimum(stays.end, scenario.slots) - stays.first, 0)


class _Cells:
    """An entry for each slot of each stay, by session and then by time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, stays = scenario, scenario.stays
        self._slot_h = scenario.slot_s / 3600
        self._length = _slots_in_run(scenario)
        self._offset = np.cumsum(self._length) - self._length
        self.session = np.repeat(np.arange(len(self._length)), self._length)
        self._step = np.arange(len(self.session)) - self._offset[self.session]
        self.slot = stays.first[self.session] + self._step
        self.max_kw = stays.power_w[self.session] / 1000
        inside = self._length / np.maximum(stays.end - stays.first, 1)
        self.owed_kw = stays.need_wh * inside / (1000 * self._slot_h)  # Summed over its slots.

    def cheapest_kw(self, price: Floats) -> Floats:
        power_kw = np.empty(len(self.slot))
        left_kw = self.owed_kw[self.session] - self._step * self.max_kw
        power_kw[np.lexsort((price[self.slot], self.session))] = left_kw.clip(0, self.max_kw)
        return power_kw

    def load_kw(self, power_kw: Floats) -> Floats:
        return np.bincount(self.slot, power_kw, self._scenario.slots).astype(np.float64)

    def outcome(self, power_kw: Floats, traced: Collection[int]) -> Outcome:
        scenario, sessions = self._scenario, len(self._length)
        drawn_wh = power_kw * (1000 * self._slot_h)
        on = power_kw > IDLE_SHARE * self.max_kw
        starting = on & ((self._step == 0) | ~np.roll(on, 1))
        traces = {}
        for session in traced:
            own_wh = drawn_wh[self._offset[session] :][: self._length[session]]
            traces[session] = scenario.stays.need_wh[session] - (np.cumsum(own_wh) - own_wh)
        return Outcome(
            self.load_kw(power_kw) * 1000,
            np.bincount(self.session, drawn_wh, sessions).astype(np.float64),
            np.bincount(self.session[starting], minlength=sessions),
            traces=traces,
        )


def _solve(
    tariff: Billing, cells: _Cells, base_kw: Floats, room_kw: Floats
) -> tuple[Floats, float]:
    """Each cell's power, and the doubt. A cost is per kW for a slot, so it is a price per kWh."""
    room_kw = np.minimum(room_kw, cells.load_kw(cells.max_kw))
    surplus_kw = np.clip(-base_kw, 0, room_kw)
    slots, sessions = np.arange(len(base_kw)), np.arange(len(cells.owed_kw))
    # The solver's tolerances are absolute, and currencies differ in size.
    unit = float(np.abs([tariff.buy, tariff.sell]).mean()) or tariff.peak_price or 1

    programme = Programme()
    power, short = programme.columns(cells.max_kw), programme.columns(cells.owed_kw)
    own, bought = programme.columns(surplus_kw), programme.columns(room_kw - surplus_kw)
    programme.rows(cells.owed_kw, cells.owed_kw, (cells.session, power, 1), (sessions, short, 1))
    zero = np.zeros(len(slots))
    programme.rows(zero, zero, (cells.slot, power, 1), (slots, own, -1), (slots, bought, -1))
    # One more kWh raises one slot, and so the peaks by 4 kW at most. A shortfall costs more than
    # that, so only the limit leaves a car short.
    dearest = max(tariff.buy.max(), tariff.sell.max(), 0) + 4 * tariff.peak_price
    programme.cost(short, 2 * dearest / unit + 1)
    if tariff.peak_price:
        peak = programme.columns(np.full(len(tariff.months), np.inf))
        programme.cost(peak, tariff.peak_price / tariff.slot_h / unit)
        quarters_kw = tariff.quarters_kw(base_kw * 1000)
        programme.rows(
            quarters_kw,
            np.full(len(quarters_kw), np.inf),
            (np.arange(len(quarters_kw)), peak[tariff.quarter_month], 1),
            (tariff.piece_quarter, bought[tariff.piece_slot], -tariff.piece_s / STEP_S),
        )

    # Where the surplus is dearer than import, a slot's cost is concave, and the solver would buy
    # before it used the surplus. Such a slot gets one price for both.
    concave = (tariff.sell > tariff.buy) & (surplus_kw > 0) & (surplus_kw < room_kw)

    def plan_kw(concave_price: Floats) -> Floats:
        programme.cost(own, np.where(concave, concave_price, tariff.sell) / unit)
        programme.cost(bought, np.where(concave, concave_price, tariff.buy) / unit)
        return programme.minimise()[power].clip(0, cells.max_kw)

    def added_costs(load_kw: Floats) -> Floats:
        before = tariff.energy_costs(base_kw * 1000)
        return tariff.energy_costs((base_kw + load_kw) * 1000) - before

    # The mean price of a full slot never overstates the cost, so it gives a lower bound.
    chord = np.divide(added_costs(room_kw), room_kw * tariff.slot_h, out=zero, where=concave)
    power_kw = plan_kw(chord)
    if not concave.any():
        return power_kw, 0.0
    load_kw = cells.load_kw(power_kw)
    understated = (added_costs(load_kw) - chord * load_kw * tariff.slot_h)[concave].sum()
    bound = tariff.bill(load_kw * 1000).total - float(understated)
    # The price at the margin never understates a change, so no round raises the bill.
    for _ in range(MAX_ROUNDS):
        imports = load_kw > surplus_kw
        power_kw = plan_kw(np.where(imports, tariff.buy, tariff.sell))
        load_kw = cells.load_kw(power_kw)
        if (imports == (load_kw > surplus_kw))[concave].all():
            break
    return power_kw, max(tariff.bill(load_kw * 1000).total - bound, 0.0)
