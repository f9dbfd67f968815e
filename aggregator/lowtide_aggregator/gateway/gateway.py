"""A site's coordinator with its history, alerts and view. It has no sockets and no clock."""

import json
import logging
import queue
import secrets
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from lowtide_aggregator.control import policy as policies
from lowtide_aggregator.control.coordinator import WISH_S, Coordinator
from lowtide_aggregator.control.limit.supply import Supply
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.control.tree.subsite import Parent, Subsite
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.gateway import alerts, signals
from lowtide_aggregator.gateway.history.database import Database
from lowtide_aggregator.gateway.history.recorder import Recorder, open_grants_w
from lowtide_aggregator.gateway.history.records import History
from lowtide_aggregator.gateway.view import OFFLINE, Alert, Seats, View
from lowtide_aggregator.site import Config, Site
from lowtide_common.messages import EPOCH_UNIX_S

log = logging.getLogger("lowtide")


class Gateway:
    """Other threads may read `view` and `history`, and call `pause` and `wish`.

    `view` is None until the first tick, and is then replaced once a second.
    """

    def __init__(self, site: Site, timing: Timing | None = None) -> None:
        self.site = site
        self.zone = ZoneInfo(site.config.site.timezone)
        self.history = History(Database(site.path / "history.db"))
        self.view: View | None = None
        self._troubles: dict[str, Alert] = {}
        self._meter_complaint = ""
        self.coordinator = _coordinator(site.config, timing, self.zone, self.history)
        self.outbox = self.coordinator.outbox
        self._recorder = Recorder(self.history, self.coordinator)
        self._signals = signals.Signals(self.coordinator.supply, self.history)
        self._orders: queue.SimpleQueue[Callable[[float], None]] = queue.SimpleQueue()
        self._wishes: list[tuple[int, int, float, Future[bool]]] = []
        self._revision: object = None
        self._revoked: set[str] = set()
        self._second = -1
        self._follow_roster(0)

    def pause(self, name: str, paused: bool) -> None:
        def order(_now_s: float) -> None:
            if (seat := self.coordinator.roster.seats.get(name)) is not None:
                self.coordinator.roster.pause(seat, paused)
                log.info("the operator %s %s", "paused" if paused else "resumed", name)

        self._orders.put(order)

    def wish(self, name: str, wishes: Mapping[str, Any]) -> Future[bool]:
        """Pass the driver's wishes on without keeping them. True once the board has taken them."""
        taken: Future[bool] = Future()
        taken.set_running_or_notify_cancel()
        text = json.dumps(wishes, separators=(",", ":")).encode()

        def order(now_s: float) -> None:
            if (seat := self.coordinator.roster.seats.get(name)) is None:
                taken.set_result(False)
            else:
                number = self.coordinator.wish(name, text, now_s)
                self._wishes.append((seat, number, now_s + WISH_S, taken))

        self._orders.put(order)
        return taken

    def complain(self, cause: str, circuit: str = "") -> None:
        """The meter could not be read."""
        self._meter_complaint = cause

    def set_trouble(self, kind: str, text: str = "", cure: str = "") -> None:
        """Raise an alert that only the shell can know of, or with no text, end it."""
        if text:
            self._troubles[kind] = Alert(kind, text, cure)
        else:
            self._troubles.pop(kind, None)

    def enrol(self, chargers: Sequence[Charger], now_s: float) -> None:
        self.coordinator.enrol(chargers, now_s)
        self._recorder.add_seats()

    def receive(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        if topic in signals.TOPICS:
            self._signals.receive(topic, payload, retained, now_s)
        else:
            self.coordinator.receive(topic, payload, retained, now_s)

    def read(self, reading: Reading, now_s: float) -> None:
        self._meter_complaint = ""
        self.coordinator.read(reading, now_s)

    def pressing(self, now_s: float) -> bool:
        return self.coordinator.pressing(now_s)

    def tick(self, now_s: float, time_s: float) -> None:
        unix_s = time_s + EPOCH_UNIX_S
        self._signals.tick(now_s, unix_s)
        while not self._orders.empty():
            self._orders.get()(now_s)
        self.coordinator.tick(now_s, time_s)
        self._confirm_wishes(now_s)
        if int(now_s) != self._second:
            self._second = int(now_s)
            self._follow_roster(now_s)
            view = self._look(now_s, unix_s)
            self._log_alerts(view, unix_s)
            base_w = view.base_w if self.coordinator.market.call else None  # Not yet told apart.
            self._recorder.record(now_s, int(unix_s), base_w, view.ev_w)
            self.view = view

    def close(self) -> None:
        self._recorder.flush()
        self.history.database.close()

    def _follow_roster(self, now_s: float) -> None:
        try:
            if (revision := self.site.revision()) != self._revision:
                boards = self.site.boards()
                self.enrol([board.charger for board in boards], now_s)
                self._revision = revision
                self._revoked = {board.name for board in boards if board.revoked}
            self.set_trouble("roster_unreadable")
        except (LowtideError, OSError) as error:
            cure = "Restore the file from a backup. The boards already known go on."
            self.set_trouble("roster_unreadable", f"{error}.", cure)

    def _confirm_wishes(self, now_s: float) -> None:
        for seat, number, until_s, taken in self._wishes:
            confirmed = bool(self.coordinator.roster.wish[seat] >= number)
            if confirmed or now_s > until_s:
                taken.set_result(confirmed)
        self._wishes = [each for each in self._wishes if not each[-1].done()]

    def _look(self, now_s: float, unix_s: float) -> View:
        coordinator, config = self.coordinator, self.site.config
        supply, policy, call = coordinator.supply, coordinator.policy, coordinator.market.call
        seats = self._seats(now_s)
        revoked = coordinator.roster.ratings.max_w == 0
        revoked[[coordinator.roster.seats[name] for name in self._revoked]] = True
        found = (
            *self._troubles.values(),
            *alerts.about_supply(coordinator, self._meter_complaint, now_s),
            *alerts.about_boards(seats, revoked, now_s),
            *alerts.about_history(self.history.database),
        )
        ev_w = int(seats.draw_w.sum())
        total_w = phase_a = None
        if (reading := supply.base.reading) and not supply.fault(now_s):
            apart = not supply.base.includes_chargers
            added_w = seats.draw_w @ coordinator.roster.ratings.shares * apart
            total_w = round(reading.total_w + added_w[0])
            if reading.phase_a:
                phase_a = tuple((reading.phase_a + added_w[1:] / config.site.volts).tolist())
        limit_w = supply.limit_w(now_s)[0]
        return View(
            config.site.name,
            datetime.fromtimestamp(unix_s, self.zone),
            total_w,
            None if total_w is None else total_w - ev_w,
            ev_w,
            phase_a,
            int(limit_w) if np.isfinite(limit_w) else None,
            config.limit.phase_a,
            datetime.fromtimestamp(call.time_s + EPOCH_UNIX_S if call else unix_s, self.zone),
            (call and policy.step_s) or config.site.slot_s,
            policy.outlook_w() if call else np.zeros(0),
            found,
            seats,
            policy.plans_w() if call else np.zeros(0),
        )

    def _seats(self, now_s: float) -> Seats:
        coordinator = self.coordinator
        roster, market, dispatcher = coordinator.roster, coordinator.market, coordinator.dispatcher
        in_touch = dispatcher.in_touch(now_s)
        # A bid above the load that did not win lost to the limit, not to the valley.
        load_w = market.wanted_w.sum() + (market.rounds.auction.base_w if market.rounds else 0)
        outbid = (market.wanted_w == 0) & (market.level_w > load_w + market.bid_w)
        return Seats(
            tuple(roster.chargers),
            np.where(in_touch, roster.state, OFFLINE),
            roster.flags.copy(),
            roster.draw_w * in_touch,
            coordinator.ledger.grant_w.copy(),
            (dispatcher.target_w < market.wanted_w) | outbid,
            market.level_w.copy(),
            roster.paused.copy(),
            self._recorder.energy_wh,
            self._recorder.session_wh,
        )

    def _log_alerts(self, view: View, unix_s: float) -> None:
        before = {alert.kind: alert for alert in self.view.alerts} if self.view else {}
        for alert in view.alerts:
            if before.pop(alert.kind, None) != alert:
                log.warning("%s %s", alert.text, alert.cure)
                self.history.note(unix_s, alert.text)
        for alert in before.values():
            log.info("over: %s", alert.text)
            self.history.note(unix_s, f"Over: {alert.text}")


def _coordinator(
    config: Config, timing: Timing | None, zone: ZoneInfo, history: History
) -> Coordinator:
    site = config.site
    chosen = policies.named(site.policy, site.slot_s, site.beta, site.offset)
    supply = Supply(config.control_limit, config.meter.includes_chargers if config.meter else None)
    parts: tuple[Any, ...] = ([], chosen, supply, timing or Timing(site.slot_s))
    options: dict[str, Any] = {
        "epoch": secrets.randbits(29) + 1,
        "zone": zone,
        "open_grants_w": open_grants_w(history),
    }
    if parent := config.parent:
        return Subsite(Parent(parent.name, parent.fallback_w, parent.phases), *parts, **options)
    return Coordinator(*parts, **options)
