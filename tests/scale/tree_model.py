"""A tree of in-process sites on one virtual clock, with bridges that can be cut or meddled with."""

from functools import partial

import numpy as np

from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.metering.supply import Supply
from lowtide_aggregator.control.policy import Uncontrolled
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.control.tree.subsite import BRIDGE, Parent, Subsite
from lowtide_common import topics
from lowtide_hil.rig import Car, Rig
from lowtide_hil.rig.tap import Tap

SLOT_S = 120
CAR_W = 7360


class Node(Rig):
    """One level. Its meter sees everything below it."""

    def __init__(self, limit=None, policy=Uncontrolled, above=None, seat=None):
        self.above, self.seat, self.sites = above, seat, []
        self.limit, self.new_policy = limit or Limit(), policy
        self.bridged, self.bridge, self.crossed, self.inbox = True, Tap(), [], []
        super().__init__(limit=self.limit, backend="in-process")

    def add_site(self, name, fallback_a=0, limit=None, phases=(1, 2, 3)):
        seat = Charger(name, 400, fallback_a, phases, is_site=True)
        self.sites.append(Node(limit, self.new_policy, self, seat))
        self.enrol()
        return self.sites[-1]

    def add_car(self, need_wh=50000, name=None, ready_in_s=None, **rating):
        name = name or f"board{len(self.boards)}"
        board = self.add_board(Charger(name, **rating), min_on_s=0, min_off_s=0)
        board.plug(Car(need_wh, board.rating.max_w))
        if ready_in_s:
            board.wish(ready_at=self.time_s + ready_in_s)
        return board

    def nodes(self):
        return [self, *(node for site in self.sites for node in site.nodes())]

    def cars(self):
        return [board for node in self.nodes() for board in node.boards]

    @property
    def cars_w(self):
        return sum(board.draw_w for board in self.cars())

    def load_w(self):
        """The true load: in total, then on each phase."""
        base_w = sum(node.base_w for node in self.nodes()) * np.array([1, 1 / 3, 1 / 3, 1 / 3])
        return base_w + sum(each.draw_w * np.array(each.rating.shares) for each in self.cars())

    def reading(self, with_chargers=True):
        load_w = self.load_w()
        return Reading(float(load_w[0]), tuple((load_w[1:] / 230).tolist()))

    def enrol(self):
        if self.aggregator:
            seats = [board.rating for board in self.boards] + [site.seat for site in self.sites]
            self.aggregator.enrol(seats, self.uptime_s)

    def start_aggregator(self, aggregator=None):
        parts = ([], self.new_policy(), Supply(self.limit, True), Timing(SLOT_S))
        if self.above:
            by_phase = any(each.limit.phase_a for each in self._path())
            parent = Parent(self.seat.name, self.seat.fallback_w, self.seat.phases * by_phase)
            made = Subsite(parent, *parts, epoch=self._epoch + 1)
        else:
            made = Coordinator(*parts, epoch=self._epoch + 1)
        super().start_aggregator(aggregator or made)

    def run(self, seconds):
        """Advance the whole tree, and check every level's limit against its cars every second."""
        nodes = self.nodes()
        for _ in range(seconds):
            for node in nodes:
                node.skip(1)
            for node in nodes:
                node.bridge.elapse(1)
                if node.aggregator and (reading := node.meter(node.reading())):
                    node.aggregator.read(reading, node.uptime_s)
            while any([node._turn() for node in nodes]):
                pass
            for node in nodes:
                assert (node.load_w() <= node.limit.watts + 1e-6).all(), f"at {self.now_s} s"

    def run_to(self, offset_s):
        """Advance to the next moment that lies so far into a slot."""
        self.run((offset_s - self.now_s - 1) % SLOT_S + 1)

    def publish(self, topic, payload):
        if topic.startswith(BRIDGE):
            self._cross(self.above, topic.removeprefix(BRIDGE), payload)
            return
        super().publish(topic, payload)
        for site in self.sites:
            if topic in (topics.CALL, topics.DOWN + site.seat.name) or topics.GRANTS in topic:
                site._cross(site, BRIDGE + topic, payload)

    def send(self, receiver, topic, payload):
        """Carry a message over this site's bridge."""
        receiver.inbox.append((topic, payload))

    def _cross(self, receiver, topic, payload):
        if not self.bridged:
            return
        self.crossed.append((topic, payload))
        self.bridge.carry(topic, payload, partial(self.send, receiver, topic, payload))

    def _turn(self):
        """Take what has arrived and tick. True if anything moved."""
        heard = bool(self.inbox)
        while self.inbox:
            topic, payload = self.inbox.pop(0)
            if self.aggregator:
                self.aggregator.receive(topic, payload, False, self.uptime_s)
        self.settle()
        if not self.aggregator:
            return False
        self.aggregator.tick(self.uptime_s, self.time_s)
        spoke = bool(self.aggregator.outbox)
        self.settle()
        trusted = not self.aggregator.supply.fault(self.uptime_s)
        return heard or spoke or trusted and self.aggregator.pressing(self.uptime_s)

    def _path(self):
        return [self.above, *self.above._path()] if self.above else []
