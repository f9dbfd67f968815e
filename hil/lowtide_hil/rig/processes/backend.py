"""MicroPython boards and a real broker, with every message accounted for."""

import queue
import resource
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.broker.process import BrokerProcess
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.link import Link
from lowtide_common import topics
from lowtide_hil.rig import micropython
from lowtide_hil.rig.backend import Backend
from lowtide_hil.rig.board import rig_settings
from lowtide_hil.rig.processes.board import ProcessBoard
from lowtide_hil.rig.processes.relay import TcpRelay
from lowtide_hil.rig.uart import WAIT_S

_CONNECT_S = 10


class Processes(Backend):
    def __init__(self, broker: BrokerProcess | tuple[str, int] | None) -> None:
        self._broker = broker or EmbeddedBroker.open()
        self._boards: list[ProcessBoard] = []
        self._inbox: queue.SimpleQueue[tuple[str, bytes, bool]] = queue.SimpleQueue()
        self._retained: set[str] = set()
        self._heard = 0

    def start(self, exits: ExitStack) -> None:
        micropython.command()
        _raise_file_limit()
        self._folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-")))
        micropython.install_port(self._folder / "port")
        if isinstance(self._broker, BrokerProcess):
            self.broker_address = ("127.0.0.1", exits.enter_context(self._broker).port)
        else:
            self.broker_address = self._broker
        self._link = Link(*self.broker_address, "lowtide-rig", lambda *m: self._inbox.put(m))
        self._link.subscribe(topics.UP + "+")
        exits.callback(self._link.start(_CONNECT_S).stop)
        self._exits = exits

    def add_board(self, rating: Charger, settings: dict[str, Any], now_s: int) -> ProcessBoard:
        relay = TcpRelay(self.broker_address, self._retained)
        flash, port = self._folder / f"board-{len(self._boards)}", self._folder / "port"
        settings = rig_settings(rating, relay.port) | settings
        board = ProcessBoard(rating, settings, flash, port, relay, now_s)
        self._exits.callback(board.close)
        self._boards.append(board)
        board.restore_power()
        return board

    def exchange(self) -> list[tuple[str, bytes]]:
        heard: list[tuple[str, bytes]] = []
        while True:
            for board in self._boards:
                board.collect()
            heard += self._hear_boards()
            woken = [board for board in self._boards if board.wake()]
            if not woken:
                return heard
            for board in woken:
                board.await_idle()

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if not self._link.connected:
            if isinstance(self._broker, BrokerProcess) and not self._broker.alive:
                return
            raise self._broker_error()
        self._link.publish(topic, payload, retain)
        for board in self._boards:
            board.tap.expect(topic)
        if retain:
            self._retained.add(topic)

    def kill_broker(self) -> None:
        assert isinstance(self._broker, BrokerProcess), "the rig did not start this broker"
        self._broker.kill()
        self._link.stop()
        self._retained.clear()
        for board in self._boards:
            board.tap.hang_up()

    def start_broker(self) -> None:
        assert isinstance(self._broker, BrokerProcess), "the rig did not start this broker"
        self._broker.start()
        self._link.start(_CONNECT_S)

    def _hear_boards(self) -> list[tuple[str, bytes]]:
        """Boards are heard by name, so that a run does not depend on the broker's timing."""
        count = sum(board.tap.published for board in self._boards) - self._heard
        self._heard += count
        heard: list[tuple[str, bytes]] = []
        while len(heard) < count:
            try:
                topic, payload, retained = self._inbox.get(timeout=WAIT_S)
            except queue.Empty:
                raise self._broker_error() from None
            if not retained:
                heard.append((topic, payload))
        return sorted(heard, key=lambda message: message[0])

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
