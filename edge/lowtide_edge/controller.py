"""The board's decisions: messages and charger readings in, messages and amps out. No I/O."""

import json
import struct

from lowtide_common import habits, messages, rule
from lowtide_common.lease import Lease
from lowtide_edge import wishes
from lowtide_edge.bidder import Bidder
from lowtide_edge.chargers import Charger
from lowtide_edge.session import Session
from lowtide_edge.switch import Switch

_SHORTEST_STAY_S = 600  # A replugged cable is not a habit.


class Controller:
    def __init__(self, settings: dict, memory: dict, charger: Charger, now_s: int) -> None:
        self.lease = Lease(now_s)
        self.switch = Switch(settings, now_s)
        self.session: Session | None = None
        self.state = messages.NO_CAR
        self.flags = 0
        self.outbox: list[tuple] = []
        self.unsaved = False  # `memory` has changed.
        self._settings = settings
        self._memory = memory
        self._charger = charger
        self._bidder: Bidder | None = None
        self._call: messages.Call | None = None
        self._shift_s = 0  # The protocol's time minus the board's clock.
        self._now_s = now_s
        self._energy_wh = self._energy_ws = self._draw_w = 0
        self._wish = 0
        self._obeyed = (0, 0, 0)  # Serial, end and power of the last grant known to be followed.
        self._asked = False  # The gateway waits to hear that its last grant is followed.
        self._basis: tuple | None = None  # What the standing bid was chosen on.
        self._told: tuple | None = None
        self._told_w = 0

    def receive(self, payload: bytes, now_s: int) -> None:
        message, lease = messages.decode(payload), self.lease
        if isinstance(message, messages.Welcome):
            known = message.epoch == lease.epoch
            if lease.welcome(message, now_s):
                self._told = None
                if not known:
                    self._call, self._wish, self._obeyed = None, 0, (0, 0, 0)
        elif message is None or isinstance(message, messages.Hello):
            return
        elif message[0] != lease.epoch:
            lease.stale = True
        elif isinstance(message, messages.Grants):
            if lease.renew(message, now_s) and message.report:
                self._asked = True
        elif isinstance(message, messages.Call):
            self._open_slot(message, now_s)
        elif isinstance(message, messages.Ladder):
            self._climb(message)
        elif isinstance(message, messages.Wish):
            timely = message.number > self._wish and now_s + lease.offset_s < message.until_s
            if timely and not self.wish(message.json):
                self._wish = message.number

    def wish(self, text: bytes) -> str:
        """Apply a JSON object of wishes. Returns what is wrong with it, if anything."""
        try:
            changed = wishes.merged(self._memory["wishes"], json.loads(text))
        except ValueError as error:
            return str(error)
        if changed != self._memory["wishes"]:
            self._memory["wishes"], self.unsaved, self._basis = changed, True, None
            if self.session:
                self.session.rest_until_s = self._now_s
        return ""

    def step(self, now_s: int) -> None:
        charger, step_w = self._charger, self._settings["step_w"]
        drawn_ws = self._draw_w * (now_s - self._now_s)
        self._now_s, self._draw_w = now_s, 0 if charger.fault else charger.draw_w
        whole_wh, self._energy_ws = divmod(self._energy_ws + drawn_ws, 3600)
        self._energy_wh += whole_wh
        if charger.plugged != bool(self.session):
            self._plug(now_s) if charger.plugged else self._unplug(now_s)
        elif self.session and not charger.blind:
            self.session.delivered_ws += drawn_ws
        if self.session and not charger.fault:
            offer_w = self.switch.amps * step_w
            offer_w = min(offer_w, self._memory["wishes"].get("car_w", offer_w))
            wake_s = self.session.watch(now_s, offer_w, charger.draw_w)
            if wake_s:
                charger.wake(now_s + wake_s)
        self.switch.follow(self.lease, self._wants(now_s), now_s)
        charger.amps = self.switch.amps
        self._assess(now_s)
        if self._basis != self._situation(now_s) and self._bid(now_s):
            self._told = None
        hello = self.lease.hello(now_s, self.switch.amps * step_w)
        if hello:
            self.outbox.append(hello)
        self._report()

    def _plug(self, now_s: int) -> None:
        settings = self._settings
        full_wh = settings["battery_wh"] * 100 // settings["efficiency_pct"]
        self.session = Session(now_s, full_wh, settings["step_w"], self._memory)
        self._bidder = Bidder(settings, self._memory, self.session)
        self.switch.new_car(now_s)

    def _unplug(self, now_s: int) -> None:
        session, memory = self.session, self._memory
        assert session
        stay_s = now_s - session.arrived_s
        if self._call and stay_s >= _SHORTEST_STAY_S:
            arrived_s = session.arrived_s + self._shift_s + self._call.zone_s
            habits.remember(memory["stays"], arrived_s, stay_s, session.delivered_ws // 3600)
            if session.peak_w:  # One slow car makes a shared charger careful for a while.
                memory["sure_w"] = min(session.peak_w, memory["sure_w"] * 5 // 4)
            self.unsaved = True
        for key in wishes.ONE_OFF:
            self.unsaved |= memory["wishes"].pop(key, None) is not None
        self.session = self._bidder = None
        self.lease.grant_w = 0

    def _wants(self, now_s: int) -> bool:
        session = self.session
        if not session or self._charger.fault or now_s < session.rest_until_s:
            return False
        return session.need_wh(self._memory["wishes"])[0] > 0

    def _situation(self, now_s: int) -> tuple:
        """The things that, when they change, call for a new bid in the middle of a slot."""
        if not (self.session and self._bidder and self._wants(now_s)):
            return ()
        if self.switch.must_wait(now_s):  # A grant would only keep the power from others.
            return ()
        return self._bidder.urgent(), self.session.soc_fresh, self._bidder.power_w() // 500

    def _assess(self, now_s: int) -> None:
        session, bidder, wished = self.session, self._bidder, self._memory["wishes"]
        self.flags = (
            messages.ON_FALLBACK * (now_s >= self.lease.ends_s)
            | messages.CHARGE_NOW * wished.get("now", False)
            | messages.PRIVATE * wished.get("private", False)
            | messages.UNMETERED * (not self._charger.metered)
        )
        if self._charger.fault or not (session and bidder):
            self.state = messages.FAULT if self._charger.fault else messages.NO_CAR
            return
        if self._wants(now_s):
            self.state = messages.CHARGING if self._charger.draw_w else messages.WAITING
        else:
            self.state = session.idle if now_s < session.rest_until_s else messages.FULL
        if self._call and self.state != messages.FULL:
            left_s = bidder.left_s(self._call, now_s + self._shift_s, now_s - session.arrived_s)
            if (
                left_s is not None
                and session.need_wh(wished)[0] * 3600 // bidder.power_w() > left_s
            ):
                self.flags |= messages.AT_RISK

    def _bid(self, now_s: int) -> bool:
        """Choose a bid, if the slot is still open."""
        call, session, bidder = self._call, self.session, self._bidder
        self._basis = self._situation(now_s)
        if not (session and bidder):
            return False
        bidder.bid_w, bidder.plan = 0, b""
        if not call or now_s + self.lease.offset_s >= call.ends_s:
            return False
        if self._basis:
            at_once = bidder.urgent() or self.switch.just_started(now_s) or self._charger.blind
            time_s, stayed_s = now_s + self._shift_s, now_s - session.arrived_s
            try:
                bidder.choose(
                    call, time_s, stayed_s, self.lease.priority, self.switch.amps > 0, at_once
                )
            except ValueError:  # Terms that this firmware cannot read must not strand the car.
                bidder.threshold_w = rule.MAX_W
        return True

    def _open_slot(self, call: messages.Call, now_s: int) -> None:
        if self._call and call.auction <= self._call.auction:
            return
        if not (call.step_w and call.slot_s) or now_s + self.lease.offset_s >= call.ends_s:
            return
        self._call = call
        self._shift_s = call.time_s + call.slot_s - call.ends_s + self.lease.offset_s
        if self._bid(now_s) and self._bidder and self._wants(now_s):
            self._answer(call, 1, self._bidder.plan)

    def _climb(self, ladder: messages.Ladder) -> None:
        bidder = self._bidder
        if not (bidder and bidder.bid_w and self._call and ladder.auction == self._call.auction):
            return
        if ladder.step_w and ladder.low_w <= bidder.threshold_w < ladder.high_w:
            self._answer(ladder, ladder.round, b"")

    def _rung(self, ladder: "messages.Call | messages.Ladder") -> int:
        assert self._bidder
        return rule.rung(self._bidder.threshold_w, ladder.low_w, ladder.step_w, ladder.top)

    def _answer(self, ladder: "messages.Call | messages.Ladder", turn: int, plan: bytes) -> None:
        assert self._bidder
        body = struct.pack(messages.STEP, self._rung(ladder), self._bidder.bid_w) + plan
        self.outbox.append(messages.Answer(ladder.epoch, ladder.auction, turn, 1, body))

    def _report(self) -> None:
        lease, charger, call, step_w = (
            self.lease,
            self._charger,
            self._call,
            self._settings["step_w"],
        )
        draw_w = charger.draw_w
        followed = charger.obeys() and self.switch.is_followed(draw_w, charger.metered, self._now_s)
        if followed and self.switch.amps * step_w <= lease.grant_w:
            self._obeyed = (lease.serial, lease.until_s, lease.grant_w)
        serial, until_s, obeyed_w = self._obeyed
        bid_w = self._bidder.bid_w if self._bidder and call else 0
        news = (self.state, self.flags, obeyed_w, bid_w > 0, self._wish, draw_w > 0)
        moved = abs(draw_w - self._told_w) > step_w // 2
        if not lease.epoch or not (self._asked or moved or news != self._told):
            return
        self._told, self._told_w, self._asked = news, draw_w, False
        lease.sequence += 1
        auction, rung = (call.auction, self._rung(call) if bid_w else 0) if call else (0, 0)
        self.outbox.append(
            messages.Status(
                lease.epoch, lease.sequence, serial, until_s, self.state, self.flags,
                draw_w, self._energy_wh, auction, rung, bid_w, self._wish,
            )
        )  # fmt: skip
