"""Wi-Fi, TLS and the MQTT connection. Nothing here blocks, and it reconnects by itself."""

import gc
import socket
from errno import EINPROGRESS
from random import getrandbits

import network

from lowtide_common import TYPE_CHECKING, const
from lowtide_edge import mqtt
from lowtide_edge.console import log

if TYPE_CHECKING:
    from typing import Any

_SERVER_NAME = "lowtide-gateway"
_JOIN_S = const(20)
_QUIET_S = const(20)
_REPLY_S = const(15)
_MAX_BACKOFF_S = const(32)
_RADIO_S = const(120)  # A station can claim to be joined long after its network has gone.
_MAX_QUEUED = const(16)


class Link:
    def __init__(
        self,
        wifi: tuple,
        address: tuple,
        tls: "Any",
        login: bytes,
        now_s: int,
    ) -> None:
        """`wifi` is the network's name and password, and `login` the packet that connects."""
        self.connected = False
        self._wifi, self._address, self._tls, self._login = wifi, address, tls, login
        self._wlan: network.WLAN | None = None  # None while the radio is off.
        self._radio_s = now_s  # When the radio last worked, or was restarted.
        self._stream: socket.socket | None = None
        self._reader = mqtt.Reader()
        self._queue: list[bytes] = []
        self._topics: list[str] = []
        self._retry_s = self._heard_s = self._spoke_s = self._subscriptions = 0
        self._joining = False
        self._backoff_s = 1
        self._due_s: int | None = None  # When the broker's reply is overdue.

    def listen(self, topic: str) -> None:
        """Subscribe, unless this connection already has."""
        if self.connected and topic not in self._topics:
            self._topics.append(topic)
            self._subscriptions += 1
            self._queue.append(mqtt.subscribe(self._subscriptions, topic))

    def publish(self, topic: str, payload: bytes) -> None:
        if payload and self.connected and len(self._queue) < _MAX_QUEUED:
            self._queue.append(mqtt.publish(topic, payload))

    def poll(self, now_s: int) -> "list[tuple[bytes, bytes, bool]]":
        """Move bytes both ways. Returns the topic, payload and retain flag of each message."""
        received: list[tuple[bytes, bytes, bool]] = []
        try:
            if not self._stream and now_s >= self._retry_s:
                self._open(now_s)
            if self._stream:
                self._write(self._stream, now_s)
                self._read(self._stream, now_s, received)
        # An ESP32 raises RuntimeError for the radio's errors that it has no name for.
        except (OSError, ValueError, MemoryError, RuntimeError) as error:
            self._close(now_s, error)
        return received

    def _open(self, now_s: int) -> None:
        wlan = self._wlan
        if wlan and now_s - self._radio_s >= _RADIO_S:
            self._wlan = None
            wlan.active(False)
            raise OSError("restarting the radio")
        if not wlan:
            wlan = network.WLAN(network.STA_IF)
            wlan.active(True)
            self._wlan, self._radio_s = wlan, now_s
        if not wlan.isconnected():
            if not self._joining:
                self._joining, self._heard_s = True, now_s
                wlan.disconnect()
                wlan.connect(*self._wifi)
            elif now_s - self._heard_s >= _JOIN_S:
                raise OSError("no Wi-Fi")
            return
        self._joining = False
        self._stream = stream = socket.socket(self._address[0], socket.SOCK_STREAM)
        stream.setblocking(False)
        try:
            stream.connect(self._address[-1])
        except OSError as error:
            if error.errno != EINPROGRESS:
                raise
        if self._tls:
            self._stream = self._tls.wrap_socket(
                stream, server_hostname=_SERVER_NAME, do_handshake_on_connect=False
            )
        self._reader = mqtt.Reader()
        self._queue = [self._login]
        self._due_s = now_s + 2 * _REPLY_S

    def _close(self, now_s: int, cause: Exception) -> None:
        log(now_s, "link down:", repr(cause))
        stream, self._stream, self._topics = self._stream, None, []
        self.connected = self._joining = False
        self._backoff_s = min(2 * self._backoff_s, _MAX_BACKOFF_S)
        self._retry_s = now_s + 1 + getrandbits(16) % self._backoff_s
        try:
            if stream:
                stream.close()
        except OSError:
            pass

    def _write(self, stream: "socket.socket", now_s: int) -> None:
        if self._due_s is None and now_s - min(self._heard_s, self._spoke_s) >= _QUIET_S:
            self._queue.append(mqtt.PING)
            self._due_s = now_s + _REPLY_S
        # One packet at a time: after a short write, TLS must be given the same bytes again.
        while self._queue:
            written = stream.write(self._queue[0])
            if not written:
                return
            self._spoke_s = now_s
            self._queue[0] = self._queue[0][written:]
            if not self._queue[0]:
                self._queue.pop(0)

    def _read(self, stream: "socket.socket", now_s: int, received: list) -> None:
        for _ in range(16):  # A flood must not starve the charger or the watchdog.
            data = stream.read(256)
            if data is None:
                break
            if not data:
                raise OSError("closed by the broker")
            for header, body in self._reader.feed(data):
                self._heard_s = self._radio_s = now_s
                self._due_s = None
                if header >> 4 == mqtt.PUBLISH:
                    received.append(mqtt.split_publish(header, body) + (bool(header & 1),))
                elif header >> 4 == mqtt.CONNACK:
                    if body[1:] != b"\0":
                        raise OSError("refused by the broker: is this board enrolled?")
                    self.connected, self._backoff_s = True, 1
                    gc.collect()
                    log(now_s, "link up,", gc.mem_free(), "bytes free")
        if self._due_s is not None and now_s >= self._due_s:
            raise OSError("no reply from the broker")
