"""A connection to a broker that keeps itself up."""

import logging
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Collection
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from lowtide_aggregator.errors import LowtideError

GATEWAY_NAME = "lowtide-gateway"  # The name in the broker's certificate, whatever its address.
KEEPALIVE_S = 15
CONNECT_S = 10
RETRY_S = (1, 2)  # The first and the longest wait between attempts.
_MUTE = "did not answer in time: check the address and the port"

OnMessage = Callable[[str, bytes, bool], object]

log = logging.getLogger(__name__)


def local_host(bind: str) -> str:
    """Where a client on this machine finds a broker that listens on `bind`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bind, bind)


class Link:
    """MQTT at QoS 0. `on_message(topic, payload, retained)` runs on the link's own thread.

    `will` is a topic and a payload, which the broker retains when the link is lost. `ca_pem` is
    for a gateway's broker, and `tls` for any other.
    """

    def __init__(
        self,
        host: str,
        port: int,
        client_id: str,
        on_message: OnMessage,
        *,
        username: str | None = None,
        password: str | None = None,
        ca_pem: str | None = None,
        tls: ssl.SSLContext | None = None,
        will: tuple[str, bytes | str] | None = None,
    ) -> None:
        self.connections = 0  # After each new one, the broker may have lost all that it retained.
        self._address = (host, port)
        self._on_message = on_message
        self._filters: dict[str, None] = {}  # A set that keeps its order.
        self._state = threading.Condition()
        self._switching = threading.RLock()
        self._ending: threading.Thread | None = None
        self._started = False
        self._accepted = False
        self._lost_s = time.monotonic()
        self._unacknowledged: dict[int | None, str] = {}
        self._denied: set[str] = set()
        self._failure: str | None = None
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id)
        if username is not None:
            client.username_pw_set(username, password)
        if ca_pem is not None:
            tls = _GatewayContext(ssl.PROTOCOL_TLS_CLIENT)
            tls.load_verify_locations(cadata=ca_pem)
        if tls is not None:
            client.tls_set_context(tls)
        if will is not None:
            client.will_set(*will, retain=True)
        client.reconnect_delay_set(*RETRY_S)
        client.on_socket_open = _send_at_once
        client.on_connect = self._connect
        client.on_connect_fail = self._fail
        client.on_subscribe = self._acknowledge
        client.on_disconnect = self._lose
        client.on_message = self._deliver

    @property
    def connected(self) -> bool:
        """Whether the broker has accepted the link and answered every subscription."""
        with self._state:
            return self._accepted and not self._unacknowledged

    @property
    def down_s(self) -> float:
        """For how long the broker has been out of reach."""
        with self._state:
            return time.monotonic() - self._lost_s if self._started and not self._accepted else 0

    @property
    def problem(self) -> str:
        """Why messages cannot arrive, with the cure. Empty if nothing is known to be wrong."""
        with self._state:
            if self._started and not self._accepted:
                return self._named(self._failure or _MUTE)
            if self._denied:
                return self._named(f"refused a subscription to {min(self._denied)}: allow it")
            return ""

    def subscribe(self, topic_filter: str) -> None:
        with self._state:
            if topic_filter not in self._filters:
                self._filters[topic_filter] = None
                self._ask(topic_filter)

    def set_filters(self, filters: Collection[str]) -> None:
        """Subscribe to these and no others."""
        with self._state:
            for each in set(self._filters).difference(filters):
                del self._filters[each]
                self._denied.discard(each)
                if self._accepted:
                    self._client.unsubscribe(each)
            for each in sorted(set(filters).difference(self._filters)):
                self.subscribe(each)

    def resubscribe(self) -> None:
        """Have the broker send its retained messages again."""
        with self._state:
            for each in self._filters:
                self._ask(each)

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> None:
        """Send now or never: a message that waited for the broker would be stale."""
        if self._accepted:
            self._client.publish(topic, payload, retain=retain)

    def start(self, wait_s: float | None = None) -> Self:
        """Connect in the background or, given `wait_s`, now or raise LowtideError."""
        with self._switching:
            if not self._started:
                self._dial(wait_s)
        if wait_s is not None:
            with self._state:
                self._state.wait_for(lambda: self.connected or self._failure, wait_s)
                connected, failure = self.connected, self._failure
            if not connected:
                self.stop()
                raise LowtideError(self._named(failure or _MUTE))
        return self

    def stop(self) -> None:
        with self._switching:
            if self._started:
                self._started, has_goodbye = False, self._accepted
                self._client.disconnect()
                # paho waits for an attempt to connect, which takes long if the host is silent.
                self._ending = threading.Thread(target=self._client.loop_stop, daemon=True)
                self._ending.start()
                self._ending.join(CONNECT_S if has_goodbye else 0)
                self._lose()

    def redial(self) -> None:
        """Connect anew, which discards whatever the broker has queued for this link."""
        with self._switching:
            if self._started:
                self.stop()
                self.start()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _dial(self, wait_s: float | None) -> None:
        if self._ending:
            self._ending.join()
        self._failure, self._lost_s = None, time.monotonic()
        connect = self._client.connect_async if wait_s is None else self._client.connect
        self._client.connect_timeout = min(wait_s or CONNECT_S, CONNECT_S)
        try:
            connect(*self._address, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise LowtideError(self._named(_cause(error))) from None
        self._started = True
        self._client.loop_start()

    def _named(self, cause: str) -> str:
        return f"the broker at {self._address[0]}:{self._address[1]} {cause}"

    def _ask(self, topic_filter: str) -> None:
        if self._accepted:
            self._unacknowledged[self._client.subscribe(topic_filter)[1]] = topic_filter

    def _connect(self, _client: Client, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        with self._state:
            if reason.is_failure:
                self._failure = f"refused the connection ({reason}): check the user and password"
            elif self._started:
                self._accepted, self._failure = True, None
                self._unacknowledged, self._denied = {}, set()
                self.connections += 1
                self.resubscribe()
            self._state.notify_all()

    def _fail(self, *_: Any) -> None:
        self._failure = _cause(sys.exception())  # paho calls this while it handles the error.

    def _acknowledge(self, _client: Client, _data: Any, number: int, codes: Any, _: Any) -> None:
        with self._state:
            topic_filter = self._unacknowledged.pop(number, None)
            if topic_filter and any(code.is_failure for code in codes):
                self._denied.add(topic_filter)
            self._state.notify_all()

    def _lose(self, *_: Any) -> None:
        with self._state:
            if self._accepted:
                self._accepted, self._lost_s = False, time.monotonic()

    def _deliver(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        try:
            self._on_message(message.topic, bytes(message.payload), bool(message.retain))
        except Exception:
            # An exception would end paho's thread, and with it every later message.
            log.exception("a message could not be handled")


class _GatewayContext(ssl.SSLContext):
    """Checks the gateway's fixed name, as boards do, in place of the address that was dialled."""

    def wrap_socket(self, *args: Any, **options: Any) -> ssl.SSLSocket:
        options["server_hostname"] = GATEWAY_NAME
        return super().wrap_socket(*args, **options)


def _cause(error: BaseException | None) -> str:
    if isinstance(error, TimeoutError):
        return _MUTE
    if isinstance(error, ssl.SSLError):
        detail = getattr(error, "verify_message", None) or error.reason
        return f"failed TLS ({detail}): check that it is the right broker, port and CA"
    return f"is unreachable ({error}): is it running there?"


def _send_at_once(_client: Client, _data: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
