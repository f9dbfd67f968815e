"""`socket`: a real TCP socket that counts its bytes for the rig."""

import socket as real

import wire

SOCK_STREAM = real.SOCK_STREAM
getaddrinfo = real.getaddrinfo

_IPPROTO_TCP, _TCP_NODELAY = 6, 1


class socket:
    def __init__(self, family: int, kind: int) -> None:
        self._socket = real.socket(family, kind)
        self._socket.setsockopt(_IPPROTO_TCP, _TCP_NODELAY, 1)
        self._received = 0

    def setblocking(self, blocking: bool) -> None:
        """Reads never wait for anything that the rig has not already sent."""

    def connect(self, address: bytes) -> None:
        if wire.radio >= wire.DEAF:
            raise OSError(113)  # No route to the host.
        self._socket.connect(address)
        wire.connection += 1
        wire.socket_open = 1
        wire.socket_sent = wire.socket_due = wire.socket_closed_by_peer = 0

    def read(self, size: int) -> "bytes | None":
        if wire.radio >= wire.DEAF:
            raise OSError(103)  # lwIP gives the connection up.
        size = min(size, wire.socket_due - self._received)
        if not size:
            return b"" if wire.socket_closed_by_peer else None
        self._received += size
        wire.activity += 1
        return self._socket.read(size)

    def write(self, data: bytes) -> int:
        self._socket.write(data)
        wire.socket_sent += len(data)
        wire.activity += 1
        return len(data)

    def close(self) -> None:
        self._socket.close()
        wire.socket_open = 0
