"""The rig: boards, a meter and the aggregator, on one clock that the rig owns."""

from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, tzinfo
from typing import Any, Literal, Self

import numpy as np

from lowtide_aggregator.broker.process import BrokerProcess
from lowtide_aggregator.control.coordinator import Aggregator, Coordinator
from lowtide_aggregator.control.limit.supply import Supply
from lowtide_aggregator.control.policy import Policy, Uncontrolled
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import InputError
from lowtide_common.messages import EPOCH_UNIX_S
from lowtide_hil.rig.backend import Backend
from lowtide_hil.rig.board import NeedsEmulation, RigBoard
from lowtide_hil.rig.in_process.backend import InProcess
from lowtide_hil.rig.processes.backend import Processes

_MOST_TICKS = 100  # In one second. A broken aggregator may never fall silent.


class Rig:
    """Time passes only in `advance` and `skip`, and both return with nothing in flight.

    `broker` is one for the rig to start, or the address of an anonymous one that nothing else uses.
    `backend` says what runs the boards.
    """

    def __init__(
        self,
        policy: Policy | None = None,
        *,
        limit: Limit | None = None,
        meter_includes_chargers: bool = True,
        timing: Timing | None = None,
        start: datetime = datetime(2025, 1, 6, 18, tzinfo=UTC),
        zone: tzinfo = UTC,
        broker: BrokerProcess | tuple[str, int] | None = None,
        backend: Literal["micropython", "in-process"] | Backend = "micropython",
    ) -> None:
        self.backend = _backend(backend, broker)
        self.boards: list[RigBoard] = []
        self.now_s = 0
        self.base_w = 0.0  # Spread evenly over the phases.
        # What the gateway gets for each true reading. None is a reading that is lost.
        self.meter: Callable[[Reading], Reading | None] = lambda reading: reading
        self.aggregator: Aggregator | None = None
        self.traffic: list[tuple[str, bytes]] | None = None  # Set a list to record into.
        self._policy, self._limit = policy or Uncontrolled(), limit or Limit()
        self._includes_chargers, self._timing = meter_includes_chargers, timing or Timing()
        self._zone = zone
        self.set_calendar(start)
        self._epoch = self._epoch_start_s = 0
        self._exits = ExitStack()
        self.start_aggregator()

    def __enter__(self) -> Self:
        try:
            self.backend.start(self._exits)
        except BaseException:
            self._exits.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    @property
    def time_s(self) -> int:
        """The calendar, on the protocol's time scale."""
        return self._start_s + self.now_s

    @property
    def uptime_s(self) -> int:
        """The aggregator's clock."""
        return self.now_s - self._epoch_start_s

    @property
    def coordinator(self) -> Coordinator:
        assert isinstance(self.aggregator, Coordinator), "the aggregator is stopped"
        return self.aggregator

    @property
    def broker_address(self) -> tuple[str, int]:
        return self.backend.broker_address

    def set_calendar(self, now: datetime) -> None:
        """Set the gateway's calendar, as a time server would. No time passes."""
        self._start_s = int(now.timestamp()) - EPOCH_UNIX_S - self.now_s

    def add_board(self, rating: Charger | str, **settings: Any) -> RigBoard:
        """Enrol and power a board. `settings` replace keys of its settings file."""
        rating = Charger(rating) if isinstance(rating, str) else rating
        self.boards.append(self.backend.add_board(rating, settings, self.now_s))
        self.enrol()
        return self.boards[-1]

    def enrol(self) -> None:
        """Tell the aggregator of each board's `rating`."""
        if self.aggregator:
            self.aggregator.enrol([board.rating for board in self.boards], self.uptime_s)

    def advance(self, seconds: int = 1, step_s: int = 1) -> None:
        """Let time pass. The boards run and the meter is read at every step."""
        self._carry()
        for length_s in self.backend.steps(seconds, step_s):
            self._elapse(length_s, supervised=True)
            self._control()

    def skip(self, seconds: int, supervised: bool = False) -> None:
        """Jump ahead. Cars charge on as they were, and the chargers' heartbeat timers are held."""
        if self.backend.settle_s:
            raise NeedsEmulation("a physical board's clock cannot jump")
        self._elapse(seconds, supervised)

    def control(self) -> None:
        """Read the meter, and let the aggregator act until it has nothing more to say."""
        self._control()
        self.settle()

    def settle(self) -> None:
        """Run the boards and carry their messages. No time passes, except for a physical board."""
        self.advance(self.backend.settle_s)

    def reading(self, with_chargers: bool = True) -> Reading:
        """What a perfect meter reads now."""
        watts = self.base_w * np.array([1, 1 / 3, 1 / 3, 1 / 3])
        for board in self.boards if with_chargers else ():
            watts += board.draw_w * np.array(board.rating.shares)
        first, second, third = (watts[1:] / self._limit.volts).tolist()
        return Reading(float(watts[0]), (first, second, third))

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send a message through the broker, such as a car's SoC."""
        self._record(topic, payload)
        self.backend.publish(topic, payload, retain)

    def kill_aggregator(self) -> None:
        self.aggregator = None

    def start_aggregator(self, aggregator: Aggregator | None = None) -> None:
        """Start afresh, with no memory but the policy's."""
        self._epoch, self._epoch_start_s = self._epoch + 1, self.now_s
        supply = Supply(self._limit, self._includes_chargers)
        self.aggregator = aggregator or Coordinator(
            [], self._policy, supply, self._timing, epoch=self._epoch, zone=self._zone
        )
        self.enrol()

    def kill_broker(self) -> None:
        self.backend.kill_broker()

    def start_broker(self) -> None:
        self.backend.start_broker()

    def _elapse(self, seconds: int, supervised: bool) -> None:
        self.now_s += seconds
        for board in self.boards:
            board.elapse(seconds, supervised)
        self._carry()

    def _control(self) -> None:
        if self.aggregator is None:
            return
        if reading := self.meter(self.reading(self._includes_chargers)):
            self.aggregator.read(reading, self.uptime_s)
        for _ in range(_MOST_TICKS):
            self.aggregator.tick(self.uptime_s, self.time_s)
            if not self.aggregator.outbox:
                return
            self._carry()

    def _carry(self) -> None:
        while True:
            for topic, payload in self.backend.exchange():
                self._record(topic, payload)
                if self.aggregator:
                    self.aggregator.receive(topic, payload, False, self.uptime_s)
            if not (self.aggregator and self.aggregator.outbox):
                return
            while self.aggregator.outbox:
                self.publish(*self.aggregator.outbox.pop(0))

    def _record(self, topic: str, payload: bytes) -> None:
        if self.traffic is not None:
            self.traffic.append((topic, payload))


def _backend(backend: str | Backend, broker: BrokerProcess | tuple[str, int] | None) -> Backend:
    if backend == "micropython":
        return Processes(broker)
    if broker:
        raise NeedsEmulation("only MicroPython boards can join a broker of your own")
    if isinstance(backend, Backend):
        return backend
    if backend != "in-process":
        raise InputError(f'backend is {backend!r}: give "micropython" or "in-process"')
    return InProcess()
