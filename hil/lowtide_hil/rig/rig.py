"""The rig: emulated boards, a real broker and the aggregator, on a clock that the rig owns."""

import queue
import resource
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, Self

import numpy as np

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.broker.link import Link
from lowtide_aggregator.broker.process import BrokerProcess
from lowtide_aggregator.control.coordinator import Aggregator, Coordinator
from lowtide_aggregator.control.policy import Policy, Uncontrolled
from lowtide_aggregator.control.ratings import Charger, Limit
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.supply import Supply
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import LowtideError
from lowtide_common import topics
from lowtide_common.messages import EPOCH_UNIX_S
from lowtide_hil.rig import micropython
from lowtide_hil.rig.board import Board, default_settings
from lowtide_hil.rig.process import install_port
from lowtide_hil.rig.tap import Tap
from lowtide_hil.rig.uart import WAIT_S

_CONNECT_S = 10


class Rig:
    """Time passes only in `advance` and `skip`, and both return with nothing in flight.

    `broker` is one for the rig to start, or the address of an anonymous one that nothing else uses.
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
    ) -> None:
        self.boards: list[Board] = []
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
        self._broker = broker or EmbeddedBroker.open()
        self._inbox: queue.SimpleQueue[tuple[str, bytes, bool]] = queue.SimpleQueue()
        self._retained: set[str] = set()
        self._epoch = self._epoch_start_s = 0
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        micropython.command()
        _raise_file_limit()
        with ExitStack() as exits:
            self._folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-")))
            install_port(self._folder / "port")
            if isinstance(self._broker, BrokerProcess):
                self.broker_address = ("127.0.0.1", exits.enter_context(self._broker).port)
            else:
                self.broker_address = self._broker
            self._link = Link(*self.broker_address, "lowtide-rig", lambda *m: self._inbox.put(m))
            self._link.subscribe(topics.UP + "+")
            self._link.start(_CONNECT_S)
            exits.callback(self._link.stop)
            self.start_aggregator()
            self._exits = exits.pop_all()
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

    def set_calendar(self, now: datetime) -> None:
        """Set the gateway's calendar, as a time server would. No time passes."""
        self._start_s = int(now.timestamp()) - EPOCH_UNIX_S - self.now_s

    def add_board(self, rating: Charger | str, **settings: Any) -> Board:
        """Enrol and power a board. `settings` replace keys of its settings file."""
        rating = Charger(rating) if isinstance(rating, str) else rating
        tap = Tap(self.broker_address, self._retained)
        board = Board(
            rating,
            default_settings(rating, tap.port) | settings,
            self._folder / f"board-{len(self.boards)}",
            self._folder / "port",
            tap,
            lambda: self.now_s * 1000,
        )
        self._exits.callback(board.close)
        self.boards.append(board)
        self.enrol()
        board.restore_power()
        return board

    def enrol(self) -> None:
        """Tell the aggregator of each board's `rating`."""
        if self.aggregator:
            self.aggregator.enrol([board.rating for board in self.boards], self.uptime_s)

    def advance(self, seconds: int = 1, step_s: int = 1) -> None:
        """Let time pass. The boards run and the meter is read at every step."""
        self.settle()
        for _ in range(0, seconds, step_s):
            self.skip(step_s, supervised=True)
            self.control()

    def skip(self, seconds: int, supervised: bool = False) -> None:
        """Jump ahead. Cars charge on as they were, and the chargers' heartbeat timers are held."""
        self.now_s += seconds
        for board in self.boards:
            board.charger.advance(seconds, supervised)
            board.tap.advance(self.now_s)
            board.needs_pass = True
        self.settle()

    def control(self) -> None:
        """Read the meter, and let the aggregator act until it has nothing more to say."""
        if self.aggregator is None:
            return
        if reading := self.meter(self.reading(self._includes_chargers)):
            self.aggregator.read(reading, self.uptime_s)
        while True:
            self.aggregator.tick(self.uptime_s, self.time_s)
            if not self.aggregator.outbox:
                return
            self.settle()

    def settle(self) -> None:
        """Run the boards and carry their messages, with no time passing."""
        while True:
            for board in self.boards:
                board.needs_pass |= board.tap.collect()
            self._hear_boards()
            if woken := [board for board in self.boards if board.wake()]:
                for board in woken:
                    board.await_idle()
            elif self.aggregator and self.aggregator.outbox:
                for topic, payload in self.aggregator.outbox:
                    self.publish(topic, payload)
                self.aggregator.outbox.clear()
            else:
                return

    def reading(self, with_chargers: bool = True) -> Reading:
        """What a perfect meter reads now."""
        watts = self.base_w * np.array([1, 1 / 3, 1 / 3, 1 / 3])
        for board in self.boards if with_chargers else ():
            watts += board.draw_w * np.array(board.rating.shares)
        first, second, third = (watts[1:] / self._limit.volts).tolist()
        return Reading(float(watts[0]), (first, second, third))

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send a message through the broker, such as a car's SoC."""
        if not self._link.connected:
            if self._broker_is_killed:
                return
            raise self._broker_error()
        self._link.publish(topic, payload, retain)
        self._record(topic, payload)
        for board in self.boards:
            board.tap.expect(topic)
        if retain:
            self._retained.add(topic)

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
        assert isinstance(self._broker, BrokerProcess), "the rig did not start this broker"
        self._broker.kill()
        self._link.stop()
        self._retained.clear()
        for board in self.boards:
            board.tap.hang_up()

    def start_broker(self) -> None:
        assert isinstance(self._broker, BrokerProcess), "the rig did not start this broker"
        self._broker.start()
        self._link.start(_CONNECT_S)

    @property
    def _broker_is_killed(self) -> bool:
        return isinstance(self._broker, BrokerProcess) and not self._broker.alive

    def _hear_boards(self) -> None:
        """Boards are heard by name, so that a run does not depend on the broker's timing."""
        count = sum(len(board.tap.published) for board in self.boards)
        heard: list[tuple[str, bytes]] = []
        while len(heard) < count:
            try:
                topic, payload, retained = self._inbox.get(timeout=WAIT_S)
            except queue.Empty:
                raise self._broker_error() from None
            if not retained:
                heard.append((topic, payload))
        for board in self.boards if count else ():
            board.tap.published.clear()
        for topic, payload in sorted(heard, key=lambda message: message[0]):
            self._record(topic, payload)
            if self.aggregator:
                self.aggregator.receive(topic, payload, False, self.uptime_s)

    def _record(self, topic: str, payload: bytes) -> None:
        if self.traffic is not None:
            self.traffic.append((topic, payload))

    def _broker_error(self) -> LowtideError:
        return LowtideError(
            "the broker at {}:{} stopped passing messages".format(*self.broker_address)
        )


def _raise_file_limit() -> None:
    """Each board takes about 20 descriptors."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (10240, 65536):
        with suppress(ValueError, OSError):
            if resource.getrlimit(resource.RLIMIT_NOFILE)[0] < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, most % 2**31), most))
