"""Many boards in one thread, each on its own TCP connection."""

import selectors
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from lowtide_aggregator.errors import LowtideError
from lowtide_common import messages
from lowtide_hil import packets
from lowtide_hil.bench.board import BenchBoard

_IDLE_S = 0.02
PATIENCE_S = 120
_LOGIN_S = 30
_LOGINS = 48  # At a time: the embedded broker admits no more than 64 from one address.
_RESET = struct.pack("ii", 1, 0)  # A closed connection must not hold its port for a minute.


class _Line:
    def __init__(self, board: BenchBoard) -> None:
        self.board = board
        self.socket: socket.socket | None = None
        self.unread = b""
        self.opened_s = 0
        self.accepted = self.silent = False


class Fleet:
    def __init__(self, boards: Sequence[BenchBoard], port: int) -> None:
        self.boards = boards
        self.bids_only = False  # Boards then answer ladders and take grants, and say nothing else.
        self.granted_s = 0.0  # When a board last read a page of grants.
        self.draw_w = self.peak_w = self.bytes_up = self.bytes_down = 0
        self.auction_messages = 0  # Calls and ladders that boards have read, and their answers.
        self._port = port
        self._lines = [_Line(board) for board in boards]
        self._queued = deque(self._lines)
        self._logging_in: set[_Line] = set()
        self._news: set[_Line] = set()
        self._selector = selectors.DefaultSelector()
        self._decoded: dict[bytes, tuple[list[Any], bytes]] = {}
        self._second = 0

    @property
    def connected(self) -> bool:
        return all(line.accepted for line in self._lines)

    def silence(self, every: int) -> int:
        """Have one board in so many neither hear nor speak, and return how many that is."""
        for line in self._lines[::every]:
            line.silent = True
        return len(self._lines[::every])

    def reconnect(self) -> None:
        """Drop every connection, and have every board dial again at once."""
        for line in self._lines:
            self._close(line)
        self._queued.clear()
        for line in self._lines:
            line.silent = False
            self._open(line)

    def run(self, until: Callable[[], object]) -> None:
        """Run until the condition holds. It is tried when the boards are idle, and each second."""
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            second = self._second
            if (not self._turn() or second != self._second) and until():
                return
            if time.monotonic() > deadline_s:
                raise LowtideError("the benchmark makes no progress: try fewer --boards")

    def run_for(self, seconds: float) -> None:
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            self._turn()

    def close(self) -> None:
        for line in self._lines:
            self._close(line)
        self._selector.close()

    def _turn(self) -> bool:
        while self._queued and len(self._logging_in) < _LOGINS:
            self._open(self._queued.popleft())
        events = self._selector.select(_IDLE_S)
        now_s = int(time.monotonic())
        for key, mask in events:
            line = key.data
            if mask == selectors.EVENT_READ:
                self._read(line, now_s)
            else:
                self._selector.modify(key.fd, selectors.EVENT_READ, line)
                self._send(line, line.board.greet(now_s))
        if not self.bids_only:
            if now_s != self._second:
                self._sweep(now_s)
            while self._news:
                line = self._news.pop()
                if line.accepted:
                    self._send(line, line.board.report(now_s))
        self._second = now_s
        return bool(events)

    def _read(self, line: _Line, now_s: int) -> None:
        assert line.socket
        try:
            data = line.socket.recv(16384)
        except OSError:
            data = b""
        if not data:
            self._close(line)
            return
        self.bytes_down += len(data)
        data, board = line.unread + data, line.board
        # Real boards decode a broadcast side by side, so here that is done once.
        heard, line.unread = self._decoded.get(data) or self._decode(data)
        for message in () if line.silent else heard:
            if message is True:
                line.accepted = True
                self._logging_in.discard(line)
                continue
            before_w = board.draw_w
            reply = board.hear(message, now_s)
            self._send(line, reply)
            if type(message) in (messages.Call, messages.Ladder):
                self.auction_messages += 1 + bool(reply)
            if type(message) is messages.Grants:
                self.granted_s = time.monotonic()
            if type(message) in (messages.Grants, messages.Welcome):
                self._note(line, before_w)

    def _decode(self, data: bytes) -> tuple[list[Any], bytes]:
        """The control messages, and True for a login that is accepted."""
        whole, rest = packets.split(data)
        heard = [
            messages.decode(each.publication()[1]) if each.kind == packets.PUBLISH else True
            for each in whole
            if each.kind == packets.PUBLISH or (each.kind, each.body) == (packets.CONNACK, b"\0\0")
        ]
        if len(self._decoded) > len(self._lines):
            self._decoded.clear()
        self._decoded[data] = heard, rest
        return heard, rest

    def _note(self, line: _Line, before_w: int) -> None:
        self._news.add(line)
        self.draw_w += line.board.draw_w - before_w
        self.peak_w = max(self.peak_w, self.draw_w)

    def _sweep(self, now_s: int) -> None:
        for line in self._lines:
            board, before_w = line.board, line.board.draw_w
            board.follow(now_s)
            self._note(line, before_w)
            if line.accepted:
                self._send(line, board.keep_up(now_s))
            elif line.socket and now_s - line.opened_s > _LOGIN_S:
                self._close(line)

    def _send(self, line: _Line, data: bytes) -> None:
        if data and line.socket and not line.silent:
            try:
                line.socket.sendall(data)
            except OSError:
                self._close(line)
            self.bytes_up += len(data)

    def _open(self, line: _Line) -> None:
        line.socket = connection = socket.socket()
        line.opened_s = int(time.monotonic())
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
        with suppress(OSError):  # A refusal shows when the board greets.
            connection.connect(("127.0.0.1", self._port))
        self._selector.register(connection, selectors.EVENT_WRITE, line)
        self._logging_in.add(line)

    def _close(self, line: _Line) -> None:
        if line.socket:
            self._selector.unregister(line.socket)
            line.socket.close()
            line.socket, line.unread, line.accepted = None, b"", False
            self._logging_in.discard(line)
            if not line.silent:
                self._queued.append(line)
