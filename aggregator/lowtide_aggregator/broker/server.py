"""The embedded broker's listeners and its logins.

amqtt supplies the packets. Its own `Broker` class is not used: it ends a session before it checks
the password of the client that asks for the same id, sends retained messages to clients that may
not read them, never times a client out, and loses what a client publishes just before it leaves.
"""

import asyncio
import hmac
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Mapping

from amqtt.mqtt import connack
from amqtt.mqtt.connect import ConnectPacket

from lowtide_aggregator.broker.connection import (
    READ_PER_S,
    ClientConnection,
    Violation,
    read_packet,
)
from lowtide_aggregator.broker.router import Router
from lowtide_aggregator.mqtt.access import BOARD_QUOTA, Access, RateLimit

LOGIN_S = 30  # A board needs seconds for a TLS handshake.
LOGINS_PER_ADDRESS = 64
COMPLAIN_EVERY_S = 60
MQTT_3_1_1 = ("MQTT", 4)

log = logging.getLogger(__name__)


class Server:
    def __init__(self, accounts: Mapping[str, Access] | None) -> None:
        """With `accounts` None, anyone may do anything."""
        self._accounts = accounts
        self._router = Router()
        self._rate = RateLimit(READ_PER_S)
        self._connections: dict[str, ClientConnection] = {}
        self._logins: Counter[str] = Counter()
        self._tasks: set[asyncio.Task[None]] = set()
        self._complained_s: dict[str, float] = {}

    def set_accounts(self, accounts: Mapping[str, Access]) -> None:
        ended = {
            name
            for name, old in (self._accounts or {}).items()
            if name not in accounts or accounts[name].password != old.password
        }
        self._accounts = accounts
        for name, connection in list(self._connections.items()):
            if name in ended:
                connection.access = Access(name, "")  # Not even its will goes out.
                self._connections.pop(name).close()
            else:
                connection.access = accounts[name]
        self._router.drop_retained(ended)

    async def listen(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        listener.setblocking(False)
        while True:
            try:
                client, (address, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                self._complain("the listener", f"cannot accept a connection: {error.strerror}")
                await asyncio.sleep(0.1)
                continue
            task = asyncio.create_task(self._serve(client, address, tls))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            await asyncio.sleep(0)

    async def _serve(self, client: socket.socket, address: str, tls: ssl.SSLContext | None) -> None:
        if self._accounts is not None and self._logins[address] >= LOGINS_PER_ADDRESS:
            client.close()
            return
        reader = asyncio.StreamReader()
        writer = None
        sender = address
        try:
            self._logins[address] += 1
            try:
                async with asyncio.timeout(LOGIN_S):
                    writer = await _open(client, reader, tls)
                    connect = await read_packet(reader, BOARD_QUOTA.packet_bytes)
            finally:
                self._logins -= Counter([address])
            access = self._admit(connect, writer)
            sender = access.username
            await self._attend(ClientConnection(writer, connect, access, self._router), reader)
        except Violation as violation:
            self._complain(sender, f"refused: {violation}")
        except ssl.SSLError as error:
            self._complain(sender, f"TLS failed: {error.reason}")
        except (OSError, EOFError):
            pass  # Clients come and go.
        finally:
            (writer or client).close()

    def _admit(self, connect: object, writer: asyncio.StreamWriter) -> Access:
        if not isinstance(connect, ConnectPacket):
            raise Violation("its first packet is not CONNECT")
        if (connect.proto_name, connect.proto_level) != MQTT_3_1_1:
            writer.write(_connack(connack.UNACCEPTABLE_PROTOCOL_VERSION))
            raise Violation("set the client to MQTT 3.1.1")
        if self._accounts is None:
            return Access(connect.client_id, "", ("#",), ("#",), trusted=True)
        access = self._accounts.get(connect.username or "")
        password = (connect.password or "").encode()
        if not access or not hmac.compare_digest(password, access.password.encode()):
            writer.write(_connack(connack.NOT_AUTHORIZED))
            raise Violation(f"wrong password for {access.username}" if access else "unknown user")
        return access

    async def _attend(self, connection: ClientConnection, reader: asyncio.StreamReader) -> None:
        # The user name stands in for the client id, so nobody can take another's place.
        name = connection.access.username
        if name in self._connections:
            self._connections[name].close()
        self._connections[name] = connection
        try:
            connection.send(_connack(connack.CONNECTION_ACCEPTED))
            await connection.serve(reader, self._rate)
        finally:
            connection.close()
            if self._connections.get(name) is connection:
                del self._connections[name]

    def _complain(self, sender: str, message: str) -> None:
        """Log at most a line a minute for a sender, so that it cannot fill the disk."""
        now_s = asyncio.get_running_loop().time()
        self._complained_s = {
            name: then_s
            for name, then_s in self._complained_s.items()
            if now_s - then_s < COMPLAIN_EVERY_S
        }
        if sender not in self._complained_s and len(self._complained_s) < 100:
            self._complained_s[sender] = now_s
            log.warning("%s: %s", sender, message)


async def _open(
    client: socket.socket, reader: asyncio.StreamReader, tls: ssl.SSLContext | None
) -> asyncio.StreamWriter:
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    loop = asyncio.get_running_loop()
    protocol = asyncio.StreamReaderProtocol(reader)
    transport, _ = await loop.connect_accepted_socket(lambda: protocol, client, ssl=tls)
    return asyncio.StreamWriter(transport, protocol, reader, loop)


def _connack(code: int) -> bytes:
    return bytes(connack.ConnackPacket.build(0, code).to_bytes())
