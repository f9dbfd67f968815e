"""One client's connection to the embedded broker: MQTT 3.1.1 in amqtt's packets."""

import asyncio
import struct
from typing import Any

from amqtt.adapters import BufferReader, StreamReaderAdapter
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt import packet_class
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.mqtt.packet import MQTTFixedHeader
from amqtt.mqtt.pingreq import PingReqPacket
from amqtt.mqtt.pingresp import PingRespPacket
from amqtt.mqtt.puback import PubackPacket
from amqtt.mqtt.pubcomp import PubcompPacket
from amqtt.mqtt.publish import PublishPacket
from amqtt.mqtt.pubrec import PubrecPacket
from amqtt.mqtt.pubrel import PubrelPacket
from amqtt.mqtt.suback import SubackPacket
from amqtt.mqtt.subscribe import SubscribePacket
from amqtt.mqtt.unsuback import UnsubackPacket
from amqtt.mqtt.unsubscribe import UnsubscribePacket

from lowtide_aggregator.broker.router import Router
from lowtide_aggregator.mqtt.access import RATE_PER_S, Access, RateLimit
from lowtide_aggregator.mqtt.filters import is_topic

BACKLOG_PACKETS = 512  # Of the largest size that the client may send itself.
READ_PER_S = 2 * RATE_PER_S  # Enough for the gateway to see that a sender is over its rate.
DROP_PAUSE_S = 0.002
SUBSCRIPTION_REFUSED = 0x80


class Violation(Exception):
    """The client broke the protocol or a limit, and loses its connection."""


async def read_packet(reader: asyncio.StreamReader, limit_bytes: int) -> Any:
    try:
        header = await MQTTFixedHeader.from_stream(StreamReaderAdapter(reader))
        if header is None:
            raise EOFError
        if header.remaining_length > limit_bytes:
            raise Violation(f"a packet of {header.remaining_length} bytes exceeds {limit_bytes}")
        body = BufferReader(await reader.readexactly(header.remaining_length))
        return await packet_class(header).from_stream(body, fixed_header=header)
    except (AMQTTError, CodecError, MQTTError, NoDataError, ValueError, struct.error) as error:
        raise Violation("a malformed packet") from error


class ClientConnection:
    """Sessions are always clean and deliveries are at QoS 0. Publishers may use any QoS."""

    def __init__(
        self, writer: asyncio.StreamWriter, connect: ConnectPacket, access: Access, router: Router
    ) -> None:
        self.access = access
        self.filters: set[str] = set()
        self._writer = writer
        self._router = router
        self._closed = False
        self._silence_s = 1.5 * connect.keep_alive or None
        self._unreleased: set[int] = set()
        self._will: tuple[str, bytes, bool] | None = None
        if connect.will_flag and is_topic(connect.will_topic or ""):
            payload = bytes(connect.will_message or b"")
            self._will = (str(connect.will_topic), payload, connect.will_retain_flag)

    def send(self, packet: bytes) -> None:
        transport = self._writer.transport
        if transport.is_closing():
            return
        transport.write(packet)
        if transport.get_write_buffer_size() > BACKLOG_PACKETS * self.access.quota.packet_bytes:
            transport.abort()

    def close(self) -> None:
        for topic_filter in list(self.filters):
            self._router.unsubscribe(self, topic_filter)
        will, self._will = self._will, None
        if will:
            self._publish(*will)
        self._closed = True
        self._writer.transport.abort()

    async def serve(self, reader: asyncio.StreamReader, rate: RateLimit) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            async with asyncio.timeout(self._silence_s):
                packet = await read_packet(reader, self.access.quota.packet_bytes)
            if self._closed or isinstance(packet, DisconnectPacket):
                self._will = None
                return
            within = self.access.trusted or rate.allows(self.access.username, clock())
            if not within and isinstance(packet, PublishPacket) and packet.qos == 0:
                await asyncio.sleep(DROP_PAUSE_S)
                continue
            while not within:  # Whatever gets an answer waits for its turn, and is not dropped.
                await asyncio.sleep(1 / READ_PER_S)
                within = rate.allows(self.access.username, clock())
            if not self._closed:
                self._handle(packet)
            if not self.access.trusted:
                await asyncio.sleep(0)  # Reading from a full buffer never lets others run.

    def _handle(self, packet: Any) -> None:
        if isinstance(packet, PublishPacket):
            self._receive(packet)
        elif isinstance(packet, PubrelPacket):
            self._unreleased.discard(packet.packet_id)
            self._reply(PubcompPacket.build(packet.packet_id))
        elif isinstance(packet, PingReqPacket):
            self._reply(PingRespPacket.build())
        elif isinstance(packet, SubscribePacket):
            self._subscribe(packet)
        elif isinstance(packet, UnsubscribePacket):
            self._unsubscribe(packet)
        else:
            raise Violation(f"an unexpected {type(packet).__name__}")

    def _receive(self, packet: Any) -> None:
        if not is_topic(packet.topic_name) or packet.qos > 2:
            raise Violation("a malformed topic or QoS")
        repeated = packet.qos == 2 and packet.packet_id in self._unreleased
        if not repeated:
            self._publish(packet.topic_name, bytes(packet.data or b""), packet.retain_flag)
        if packet.qos == 1:
            self._reply(PubackPacket.build(packet.packet_id))
        elif packet.qos == 2:
            self._unreleased.add(packet.packet_id)
            self._reply(PubrecPacket.build(packet.packet_id))

    def _publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if self.access.may_write(topic):
            self._router.publish(self.access, topic, payload, retain)

    def _subscribe(self, packet: Any) -> None:
        filters = [topic_filter for topic_filter, _ in packet.payload.topics]
        codes = [0 if self._router.subscribe(self, f) else SUBSCRIPTION_REFUSED for f in filters]
        self._reply(SubackPacket.build(packet.variable_header.packet_id, codes))
        for topic_filter in self.filters.intersection(filters):
            self._router.send_retained(self, topic_filter)

    def _unsubscribe(self, packet: Any) -> None:
        for topic_filter in packet.payload.topics:
            self._router.unsubscribe(self, topic_filter)
        self._reply(UnsubackPacket.build(packet.variable_header.packet_id))

    def _reply(self, packet: Any) -> None:
        self.send(bytes(packet.to_bytes()))
