"""The least bill that perfect foresight and continuous rates allow, as a linear programme."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.errors import LowtideError
from lowtide_common.auto import STEP_S
from lowtide_hil.study.bill import Tariff
from lowtide_hil.study.optimum import IDLE_SHARE
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.scenario import Scenario


def least_bill(scenario: Scenario, options: Options, traced: Collection[int] = ()) -> Outcome:
    """The plan that delivers the most that `options.limit_w` allows, at the least bill.

    A session that outlasts the run owes the share of its need that the run has of its stay.
    """
    tariff, cells = Tariff(scenario, options), _Cells(scenario)
    return cells.outcome(_solve(scenario, options.limit_w, tariff, cells), traced)


def cheapest_slots(scenario: Scenario, traced: Collection[int] = ()) -> Outcome:
    """Each car takes its own cheapest slots, knowing every price and heeding nothing else."""
    cells = _Cells(scenario)
    return cells.outcome(cells.cheapest_kw(Tariff(scenario, Options()).buy), traced)


class _Cells:
    """An entry for each slot of each stay, by session and then by time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, stays = scenario, scenario.stays
        self._slot_h = scenario.slot_s / 3600
        self._length = np.maximum(np.minimum(stays.end, scenario.slots) - stays.first, 0)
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
            np.bincount(self.slot, power_kw * 1000, scenario.slots).astype(np.float64),
            np.bincount(self.session, drawn_wh, sessions).astype(np.float64),
            np.bincount(self.session[starting], minlength=sessions),
            traces=traces,
        )


def _solve(scenario: Scenario, limit_w: int | None, tariff: Tariff, cells: _Cells) -> Floats:
    """Each cell's power in kW."""
    base_kw = scenario.base_w / 1000
    room_kw = np.bincount(cells.slot, cells.max_kw, scenario.slots)
    if limit_w is not None:
        room_kw = np.clip(limit_w / 1000 - base_kw, 0, room_kw)
    surplus_kw = np.clip(-base_kw, 0, room_kw)

    programme = _Programme()
    power = programme.columns(0, cells.max_kw)
    own = programme.columns(tariff.sell * tariff.slot_h, surplus_kw)
    bought = programme.columns(tariff.buy * tariff.slot_h, room_kw - surplus_kw)
    # Dearer than any way to deliver a kWh, so only the limit leaves a car short.
    dearest = max(tariff.buy.max(), tariff.sell.max(), 0) + 8 * tariff.peak_price
    short = programme.columns((2 * dearest + 1) * tariff.slot_h, cells.owed_kw)

    needs = programme.rows(cells.owed_kw, cells.owed_kw)
    programme.add(needs[cells.session], power, 1)
    programme.add(needs, short, 1)
    balance = programme.rows(np.zeros(scenario.slots), 0)
    programme.add(balance[cells.slot], power, 1)
    programme.add(balance, own, -1)
    programme.add(balance, bought, -1)
    if tariff.peak_price:
        peak = programme.columns(tariff.peak_price, np.full(len(tariff.months), np.inf))
        share = tariff.piece_s / STEP_S
        import_kw = np.maximum(base_kw, 0)[tariff.piece_slot]
        quarters = programme.rows(np.bincount(tariff.piece_quarter, import_kw * share), np.inf)
        programme.add(quarters, peak[tariff.quarter_month], 1)
        programme.add(quarters[tariff.piece_quarter], bought[tariff.piece_slot], -share)
    return programme.minimise()[power].clip(0, cells.max_kw)


class _Programme:
    def __init__(self) -> None:
        self._columns = np.empty((2, 0))
        self._rows = np.empty((2, 0))
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(self, cost: ArrayLike, upper: ArrayLike) -> Ints:
        first = self._columns.shape[1]
        self._columns = np.hstack((self._columns, np.broadcast_arrays(cost, upper)))
        return np.arange(first, self._columns.shape[1])

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        first = self._rows.shape[1]
        self._rows = np.hstack((self._rows, np.broadcast_arrays(lower, upper)))
        return np.arange(first, self._rows.shape[1])

    def add(self, rows: Ints, columns: Ints, factor: ArrayLike) -> None:
        self._entries.append((rows, columns, np.full(len(rows), factor, np.float64)))

    def minimise(self) -> Floats:
        import highspy

        row, column, factor = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(column, kind="stable")
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = self._columns.shape[1], self._rows.shape[1]
        lp.col_cost_, lp.col_upper_ = self._columns
        lp.col_lower_ = np.zeros(lp.num_col_)
        lp.row_lower_, lp.row_upper_ = self._rows
        lp.a_matrix_.start_ = np.searchsorted(column[order], np.arange(lp.num_col_ + 1))
        lp.a_matrix_.index_, lp.a_matrix_.value_ = row[order], factor[order]
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        solver.run()
        if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise LowtideError(f"HiGHS found no least bill: {solver.modelStatusToString(status)}")
        return np.array(solver.getSolution().col_value)
