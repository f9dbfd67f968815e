"""The network between one board and the broker: a TCP relay that can be cut and meddled with.

It reads the MQTT packets that pass, and so knows what the broker still owes the board. That is how
the rig can tell that nothing is in flight without waiting on a clock.
"""

import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from lowtide_aggregator.errors import LowtideError
from lowtide_hil.packets import CONNECT, PINGREQ, PUBLISH, SUBSCRIBE, Packet, split
from lowtide_hil.rig.tap import Tap
from lowtide_hil.rig.uart import WAIT_S


class TcpRelay(Tap):
    def __init__(self, broker: tuple[str, int], retained: set[str]) -> None:
        super().__init__()
        self.topics: set[str] = set()
        self.published = 0  # Messages from the board that the broker has taken.
        self.sent = 0
        self.closed = False
        self.connection = 0
        self._broker_address, self._retained = broker, retained
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(WAIT_S)
        self.port: int = self._listener.getsockname()[1]
        self._board: socket.socket | None = None
        self._broker: socket.socket | None = None
        self._up = self._down = b""
        self._received = self._owed = 0
        self._cut = False

    def cut(self, mid_packet: bool = False) -> None:
        """From now on nothing passes, and neither end is told."""
        if mid_packet:
            self._to_board(b"\x30\x40\x00")
        self._cut = True
        self._close_broker_end()

    def restore(self) -> None:
        self._cut = False
        self.hang_up()

    def hang_up(self) -> None:
        self._close_broker_end()
        self.closed = self._board is not None and not self._cut

    def expect(self, topic: str) -> None:
        """Someone has published on this topic."""
        self._owed += topic in self.topics

    def follow(self, connection: int, is_open: bool, total: int) -> None:
        """Catch up with what the board says it has done with its socket."""
        while self.connection < connection:
            self._accept()
        while self._board and self._received < total:
            data = self._board.recv(total - self._received)
            self._received += len(data) or total
            self._up += data
        packets, self._up = split(self._up)
        for packet in packets:
            self._pass(packet, partial(self._to_broker, packet))
        if not is_open:
            self.drop_board()

    def drop_board(self) -> None:
        self._close_broker_end()
        if self._board:
            self._board.close()
        self._board, self.closed = None, False

    def collect(self) -> bool:
        """Wait for all that the broker owes. Returns whether the board has anything new."""
        sent = self.sent
        while self._owed and self._broker:
            try:
                if hasattr(socket, "TCP_QUICKACK"):  # Or a broker that uses Nagle waits 40 ms.
                    self._broker.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                data = self._broker.recv(65536)
            except OSError:
                data = b""
            if not data:
                host, port = self._broker_address
                raise LowtideError(f"the broker at {host}:{port} stopped answering a board")
            packets, self._down = split(self._down + data)
            for packet in packets:
                self._owed = max(self._owed - 1, 0)
                self._pass(packet, partial(self._to_board, packet.whole))
        return self.sent != sent

    def close(self) -> None:
        self.drop_board()
        self._listener.close()

    def _accept(self) -> None:
        self.drop_board()
        self._board = _at_once(self._listener.accept()[0])
        self.connection += 1
        self.sent = self._received = 0
        self._up = b""
        if not self._cut:
            try:
                self._broker = _at_once(socket.create_connection(self._broker_address, WAIT_S))
            except OSError:
                self.closed = True

    def _close_broker_end(self) -> None:
        if self._broker:
            self._broker.close()
        self._broker, self._owed = None, 0
        self._down = b""
        self._delayed.clear()
        self.topics.clear()

    def _pass(self, packet: Packet, deliver: Callable[[], None]) -> None:
        if packet.kind == PUBLISH:
            self.carry(*packet.publication(), deliver)
        else:
            deliver()

    def _to_board(self, packet: bytes) -> None:
        if self._board and not self._cut:
            with suppress(OSError):
                self._board.sendall(packet)
                self.sent += len(packet)

    def _to_broker(self, packet: Packet) -> None:
        if not self._broker:
            return
        with suppress(OSError):  # The wait for its reply reports a broker that has gone.
            self._broker.sendall(packet.whole)
        if packet.kind == PUBLISH:
            self.published += 1
        elif packet.kind == SUBSCRIBE:
            topic = packet.body[4:-1].decode()
            self.topics.add(topic)
            self._owed += 1 + (topic in self._retained)
        elif packet.kind in (CONNECT, PINGREQ):
            self._owed += 1


def _at_once(connection: socket.socket) -> socket.socket:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.settimeout(WAIT_S)
    return connection
