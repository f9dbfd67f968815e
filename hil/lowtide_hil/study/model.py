"""The NumPy model: the aggregator's own decision code, against arrays of boards and cars."""

import struct
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from lowtide_aggregator.control import calendar
from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.auction.award import award, load_w, wanted_w
from lowtide_aggregator.control.auction.carrying import carrier
from lowtide_aggregator.control.auction.clearing import Auction
from lowtide_aggregator.control.circuits import SITE, most_w
from lowtide_aggregator.control.policy import Policy, named
from lowtide_aggregator.errors import InputError
from lowtide_common import messages
from lowtide_common.rule import MAX_W, PAPER_TERMS
from lowtide_hil.study.beliefs import Beliefs
from lowtide_hil.study.market_tariff import tariff_for
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.planners import Planners
from lowtide_hil.study.scenario import EFFICIENCY_PCT, Scenario
from lowtide_hil.study.sharing import Sharing, Told


def make_policy(options: Options, slot_s: int) -> Policy:
    """The aggregator's half of the policy that `options` names."""
    if options.policy not in ("auto", "paper", "uncontrolled"):
        raise InputError(f"boards cannot run {options.policy!r}: use auto, paper or uncontrolled")
    if options.policy == "paper" and None in (options.beta, options.offset_kwh):
        raise InputError("policy paper needs its constants: give --beta and --offset")
    return named(options.policy, slot_s, options.beta, options.offset_kwh)


def run(
    scenario: Scenario,
    options: Options,
    traced: Iterable[int] = (),
    *,
    signal_w: Ints | None = None,
) -> Outcome:
    """Play a scenario slot by slot, as the rig would.

    `traced` lists the sessions whose need is recorded. `signal_w` is a regulation signal for each
    slot: clearing sees it as base load, but the policy does not learn it and the limit ignores it.
    """
    site = _Site(scenario, options)
    stays = scenario.stays
    ev_w = np.zeros(scenario.slots)
    reference_w = np.zeros(scenario.slots, np.int64)
    watched = np.unique(np.array(list(traced), np.int64))
    traces: dict[int, list[float]] = {session: [] for session in watched.tolist()}
    for slot in range(scenario.slots):
        if traces:
            for session in watched[(stays.first[watched] <= slot) & (slot < stays.end[watched])]:
                traces[session].append(site.need_ws[session] / 3600)
        signal = 0 if signal_w is None else int(signal_w[slot])
        ev_w[slot], reference_w[slot] = site.play(slot, signal)
    return Outcome(
        ev_w,
        stays.need_wh - site.need_ws / 3600,
        site.starts,
        reference_w,
        {session: np.array(trace) for session, trace in traces.items()},
    )


def paper_threshold_w(terms: bytes, need_wh: Ints, priority: Ints) -> Ints:
    """`rule.paper_threshold_w` for many cars."""
    gain, offset_wh, priority_wh = struct.unpack_from(PAPER_TERMS, terms)
    weight_wh = need_wh * EFFICIENCY_PCT // 100 + offset_wh + priority * priority_wh
    threshold_w: Ints = weight_wh * EFFICIENCY_PCT // 100 * gain // 1000000
    return threshold_w.clip(-MAX_W, MAX_W)


class _Site:
    """The aggregator, the boards and the cars. `cars` arrays hold session numbers."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self._scenario, self._options = scenario, options
        self._stays = stays = scenario.stays
        self._policy = make_policy(options, scenario.slot_s)
        self._tariff = tariff_for(scenario, options)
        self._sharing = Sharing(scenario, options, self._tariff)
        self._seats = seats = len(scenario.chargers)
        self._turns = np.zeros(seats, np.int64)
        self._planners = Planners(seats, scenario.slot_s, options.private)
        self._beliefs = Beliefs(scenario, options)
        self._arrivals: dict[int, list[int]] = defaultdict(list)
        for session in np.flatnonzero(stays.end > stays.first).tolist():
            self._arrivals[int(stays.first[session])].append(session)
        self._cars = np.zeros(0, np.int64)
        self._charging = np.zeros(len(stays.seat), bool)
        self.need_ws = stays.need_wh * 3600
        self.starts = np.zeros(len(stays.seat), np.int64)

    def play(self, slot: int, signal_w: int) -> tuple[float, int]:
        """One slot. Returns the cars' mean power and the reference."""
        stays, slot_s, layout = self._stays, self._scenario.slot_s, self._sharing.layout
        limit_w, room_w = most_w(self._sharing.limit_w[SITE]), self._sharing.room_w(slot)
        time_s, base_w = self._scenario.time_s(slot), int(self._scenario.base_w[slot])
        local_s = time_s + calendar.offset_s(self._scenario.zone, time_s)
        cars = self._bidders(slot)
        seats, charging = stays.seat[cars], self._charging[cars]
        need_wh, sure_w, bid_w = self._beliefs.needs(cars, -(-self.need_ws[cars] // 3600))

        unix_s = time_s + messages.EPOCH_UNIX_S
        terms = self._policy.open(time_s, local_s, base_w, limit_w, self._tariff.ahead(unix_s))
        plans = None
        if self._policy.code == messages.AUTO:  # As a board chooses its rule.
            bidders = self._beliefs.bidders(slot, cars, need_wh, charging)
            threshold_w, eased_w, shares = self._planners.bid(terms, time_s, bidders)
            bid_w, plans = np.minimum(bid_w, eased_w), (bidders.power_w, shares)
        elif self._policy.code == messages.PAPER:
            threshold_w = paper_threshold_w(terms, need_wh, stays.priority[cars])
        else:
            threshold_w = np.full(len(cars), MAX_W)

        rated_w, carry = int(layout.max_w[seats].sum()), carrier(layout, room_w)
        auction = Auction(
            base_w + signal_w,
            most_w(room_w[SITE]),
            rated_w,
            len(cars),
            carry=carry,
            markup=self._policy.markup,
        )
        auction.resolve(seats, threshold_w, bid_w)
        won_w, self._turns = award(auction, layout, self._turns, self._policy.part_current)
        added_w = int(load_w(auction, won_w).sum())
        if plans and not self._options.private:
            self._policy.close_arrays(*plans, added_w, 0)
        else:
            self._policy.close((), 0, added_w)
        if carry:
            self._policy.cap_plans(int(carry(np.arange(self._seats), layout.max_w).sum()))

        asked_w, change_w = wanted_w(auction, layout, won_w), self._policy.base_change_w()
        left_s, doubtful = self._beliefs.stated_s(slot, cars), self._beliefs.doubt_wh[seats] > 0
        told = Told(cars, need_wh, sure_w, left_s, charging, doubtful)
        grant_w = self._sharing.grants_w(slot, auction, asked_w, told, change_w)[seats]
        draw_w = np.minimum(grant_w, stays.power_w[cars])
        self._beliefs.watch(slot, seats, grant_w, draw_w)
        drawn_ws = np.minimum(draw_w * slot_s, self.need_ws[cars])
        self.need_ws[cars] -= drawn_ws
        self.starts[cars] += (drawn_ws > 0) & ~self._charging[cars]
        self._charging[cars] = drawn_ws > 0
        ev_w = int(drawn_ws.sum()) / slot_s
        if self._tariff.peaks:
            self._tariff.peaks.note(unix_s, slot_s, base_w + ev_w, base_w)
        return ev_w, auction.reference_w

    def _bidders(self, slot: int) -> Ints:
        """Plug in this slot's arrivals, and drop the cars that are full or gone."""
        stays, cars = self._stays, self._cars
        if arrivals := self._arrivals.get(slot):
            cars = np.append(cars, arrivals)
            self._planners.forget(stays.seat[arrivals])
            self._beliefs.plug(arrivals)
        self._cars = cars[(stays.end[cars] > slot) & (self.need_ws[cars] > 0)]
        return self._cars
