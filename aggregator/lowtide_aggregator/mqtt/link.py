"""A connection to a broker that keeps itself up."""

import logging
import socket
import ssl
import threading
from collections.abc import Callable
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from lowtide_aggregator.errors import LowtideError

GATEWAY_NAME = "lowtide-gateway"  # The name in the broker's certificate, whatever its address.
KEEPALIVE_S = 15
CONNECT_S = 10
RETRY_S = (1, 2)  # The first and the longest wait between attempts.
_MUTE = "did not answer in time: check the address and the port"

log = logging.getLogger(__name__)


def local_host(bind: str) -> str:
    """Where a client on this machine finds a broker that listens on `bind`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bind, bind)


class Link:
    """MQTT at QoS 0. `on_message(topic, payload, retained)` runs on the link's own thread.

    `will` is a topic and a payload, which the broker retains when the link is lost.
    """

    def __init__(
        self,
        host: str,
        port: int,
        client_id: str,
        on_message: Callable[[str, bytes, bool], object],
        *,
        username: str | None = None,
        password: str | None = None,
        ca_pem: str | None = None,
        will: tuple[str, bytes | str] | None = None,
    ) -> None:
        self._address = (host, port)
        self._on_message = on_message
        self._filters: list[str] = []
        self._state = threading.Condition()
        self._started = False
        self._accepted = False
        self._unacknowledged: set[int | None] = set()
        self._refusal: str | None = None
        self._client = client = Client(CallbackAPIVersion.VERSION2, client_id)
        if username is not None:
            client.username_pw_set(username, password)
        if ca_pem is not None:
            context = _GatewayContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(cadata=ca_pem)
            client.tls_set_context(context)
        if will is not None:
            client.will_set(*will, retain=True)
        client.reconnect_delay_set(*RETRY_S)
        client.on_socket_open = _send_at_once
        client.on_connect = self._connect
        client.on_subscribe = self._acknowledge
        client.on_disconnect = self._disconnect
        client.on_message = self._deliver

    @property
    def connected(self) -> bool:
        """Whether the broker has accepted the link and acknowledged every subscription."""
        with self._state:
            return self._accepted and not self._unacknowledged

    def subscribe(self, topic_filter: str) -> None:
        with self._state:
            if topic_filter not in self._filters:
                self._filters.append(topic_filter)
                if self._accepted:
                    self._unacknowledged.add(self._client.subscribe(topic_filter)[1])

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> None:
        """Send now or never: a message that waited for the broker would be stale."""
        if self._accepted:
            self._client.publish(topic, payload, retain=retain)

    def start(self, wait_s: float | None = None) -> Self:
        """Connect in the background or, given `wait_s`, now or raise LowtideError."""
        if not self._started:
            self._refusal = None
            connect = self._client.connect_async if wait_s is None else self._client.connect
            self._client.connect_timeout = min(wait_s or CONNECT_S, CONNECT_S)
            try:
                connect(*self._address, KEEPALIVE_S)
            except TimeoutError:
                raise self._error(_MUTE) from None
            except ssl.SSLError as error:
                raise self._error(f"failed TLS ({error.reason}): is it this site's?") from None
            except (OSError, ValueError) as error:
                raise self._error(f"is unreachable ({error}): is it running there?") from None
            self._client.loop_start()
            self._started = True
        if wait_s is not None:
            with self._state:
                self._state.wait_for(lambda: self.connected or self._refusal, wait_s)
                connected, refusal = self.connected, self._refusal
            if not connected:
                self.stop()
                raise self._error(refusal or _MUTE)
        return self

    def stop(self) -> None:
        if self._started:
            self._started = False
            self._client.disconnect()
            self._client.loop_stop()
            self._disconnect()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _error(self, cause: str) -> LowtideError:
        return LowtideError(f"the broker at {self._address[0]}:{self._address[1]} {cause}")

    def _connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        with self._state:
            if reason.is_failure:
                self._refusal = f"refused the connection ({reason}): check the user and password"
            else:
                self._accepted = True
                self._unacknowledged = {client.subscribe(each)[1] for each in self._filters}
            self._state.notify_all()

    def _acknowledge(self, _client: Client, _data: Any, number: int, *_: Any) -> None:
        with self._state:
            self._unacknowledged.discard(number)
            self._state.notify_all()

    def _disconnect(self, *_: Any) -> None:
        with self._state:
            self._accepted = False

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


def _send_at_once(_client: Client, _data: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
