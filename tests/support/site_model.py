"""A site in one process: the firmware's own Controller and the real Coordinator, with no I/O.

It answers to the same calls as `Rig`, and is some twenty times faster.
"""

import json
from collections import deque
from datetime import UTC, datetime

from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.policy import Uncontrolled
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.control.supply import Supply
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages, topics
from lowtide_edge import chargers
from lowtide_edge.controller import Controller
from lowtide_hil.rig import Rig
from lowtide_hil.rig.board import default_settings
from lowtide_hil.rig.devices.contact import Contact


class IdealCharger(Contact):
    """Offers any current at once."""

    amps = 0

    @property
    def offered_a(self):
        return self.amps

    def offer(self, amps):
        self.amps = amps
        self.enable(amps > 0)


class IdealDriver(chargers.Charger):
    def __init__(self, charger, step_w):
        super().__init__(step_w)
        self._charger = charger

    def poll(self, now_s):
        if self.amps != self._applied_a:
            self._charger.offer(self.amps)
            self._applied_a = self.amps
        self.plugged, self.draw_w = self._charger.car is not None, self._charger.draw_w


class ModelBoard:
    def __init__(self, site, rating, settings):
        self.rating = rating
        self.charger = IdealCharger(rating.max_a, rating.volts, len(rating.phases))
        self.tap = self  # `tap.meddler` is spelled as on the rig.
        self.meddler = None
        self.linked = True
        self.controller = None
        self.memory = {"wishes": {}, "stays": [], "sure_w": 3680}
        self._site, self._settings = site, settings
        self._delayed = []
        self.restore_power()

    @property
    def draw_w(self):
        return self.charger.draw_w

    @property
    def contactor_closed(self):
        return self.charger.contactor_closed

    @property
    def _now_s(self):
        return self._site.now_s - self._boot_s

    def plug(self, car):
        self.charger.plug(car)
        return car

    def unplug(self):
        self.charger.unplug()

    def wish(self, **wishes):
        assert self.controller.wish(json.dumps(wishes)) == ""

    def cut_link(self, mid_packet=False):
        self.linked = False

    def restore_link(self):
        self.linked = True
        if self.controller:
            self.controller.lease.restart(self._now_s)

    def cut_power(self, charger_too=True):
        self.controller = None
        self.charger.offer(0 if charger_too else min(self.charger.amps, 6))

    def restore_power(self):
        if self.controller is None:
            self._boot_s = self._site.now_s
            self._driver = IdealDriver(self.charger, self.rating.step_w)
            self.controller = Controller(self._settings, self.memory, self._driver, 0)

    def hears(self, topic):
        page = self.controller.lease.seat // messages.PAGE_SEATS if self.controller else -1
        return topic in (topics.CALL, topics.DOWN + self.rating.name, f"{topics.GRANTS}{page}")

    def carry(self, topic, payload):
        """Put a message on this board's link, in either direction."""
        if self.linked and self._site.broker_up:
            for delay_s in self.meddler(topic, payload) if self.meddler else (0,):
                if delay_s:
                    self._delayed.append((self._site.now_s + delay_s, topic, payload))
                else:
                    self._deliver(topic, payload)

    def release(self):
        now_s, delayed = self._site.now_s, self._delayed
        self._delayed = [each for each in delayed if each[0] > now_s]
        for due_s, topic, payload in delayed:
            if due_s <= now_s:
                self._deliver(topic, payload)

    def run(self):
        controller, driver, session = self.controller, self._driver, None
        while controller:
            driver.poll(self._now_s)
            if controller.session and self.charger.car and self._settings["soc"]:
                controller.session.take_soc(self.charger.car.soc_ppm, True)
            session = controller.session
            controller.step(self._now_s)
            if driver.amps == self.charger.amps and session is controller.session:
                break
        while controller and controller.outbox:
            self.carry(topics.UP + self.rating.name, messages.encode(controller.outbox.pop(0)))

    def _deliver(self, topic, payload):
        if topic.startswith(topics.UP):
            self._site.inbox.append((topic, payload))
        elif self.controller:
            self.controller.receive(payload, self._now_s)
            self._site.busy[self] = True


class SiteModel:
    reading = Rig.reading

    def __init__(
        self,
        policy=None,
        *,
        limit=None,
        meter_includes_chargers=True,
        timing=None,
        start=datetime(2025, 1, 6, 18, tzinfo=UTC),
        zone=UTC,
    ):
        self.boards, self.busy, self.inbox = [], {}, deque()
        self.now_s, self.base_w, self.broker_up = 0, 0.0, True
        self.meter = lambda reading: reading
        self._policy, self._limit = policy or Uncontrolled(), limit or Limit()
        self._includes_chargers, self._timing = meter_includes_chargers, timing or Timing()
        self._start_s, self._zone = int(start.timestamp()) - messages.EPOCH_UNIX_S, zone
        self._epoch = 0
        self.start_aggregator()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    @property
    def time_s(self):
        return self._start_s + self.now_s

    @property
    def uptime_s(self):
        return self.now_s - self._epoch_start_s

    @property
    def coordinator(self):
        return self.aggregator

    def add_board(self, rating, **settings):
        rating = Charger(rating) if isinstance(rating, str) else rating
        self.boards.append(ModelBoard(self, rating, default_settings(rating, 0) | settings))
        self.enrol()
        return self.boards[-1]

    def enrol(self):
        if self.aggregator:
            self.aggregator.enrol([board.rating for board in self.boards], self.uptime_s)

    def advance(self, seconds=1, step_s=1):
        for _ in range(0, seconds, step_s):
            self.skip(step_s)
            self.control()

    def skip(self, seconds):
        self.now_s += seconds
        for board in self.boards:
            board.charger.advance(seconds)
            board.release()
            self.busy[board] = True
        self.settle()

    def control(self):
        if self.aggregator is None:
            return
        if reading := self.meter(self.reading(self._includes_chargers)):
            self.aggregator.read(reading, self.uptime_s)
        for _ in range(100):  # A broken aggregator may never fall silent.
            self.aggregator.tick(self.uptime_s, self.time_s)
            if not self.aggregator.outbox:
                return
            self.settle()

    def settle(self):
        while self.busy or self.inbox or self.aggregator and self.aggregator.outbox:
            while self.busy:
                self.busy.popitem()[0].run()
            while self.inbox:
                topic, payload = self.inbox.popleft()
                if self.aggregator:
                    self.aggregator.receive(topic, payload, False, self.uptime_s)
            while self.aggregator and self.aggregator.outbox:
                self.publish(*self.aggregator.outbox.pop(0))

    def publish(self, topic, payload):
        for board in self.boards:
            if board.hears(topic):
                board.carry(topic, payload)

    def kill_aggregator(self):
        self.aggregator = None

    def start_aggregator(self, aggregator=None):
        self._epoch, self._epoch_start_s = self._epoch + 1, self.now_s
        supply = Supply(self._limit, self._includes_chargers)
        self.aggregator = aggregator or Coordinator(
            [], self._policy, supply, self._timing, epoch=self._epoch, zone=self._zone
        )
        self.enrol()

    def kill_broker(self):
        self.broker_up = False

    def start_broker(self):
        self.broker_up = True
        for board in self.boards:
            if board.linked:
                board.restore_link()
