"""Finds MQTT packets in a stream of bytes, for the rig's relay and the benchmark's boards."""

from typing import NamedTuple

CONNECT, CONNACK, PUBLISH, SUBSCRIBE, PINGREQ = 1, 2, 3, 8, 12


class Packet(NamedTuple):
    kind: int
    whole: bytes
    body: bytes  # What follows the fixed header.

    def publication(self) -> tuple[str, bytes]:
        """The topic and the payload of a PUBLISH at QoS 0."""
        end = 2 + int.from_bytes(self.body[:2])
        return self.body[2:end].decode(), self.body[end:]


def split(data: bytes) -> tuple[list[Packet], bytes]:
    """The whole packets, and the bytes that are left."""
    packets: list[Packet] = []
    start = 0
    while True:
        length, body = 0, start + 1
        while body < len(data):
            length |= (data[body] & 127) << 7 * (body - start - 1)
            body += 1
            if data[body - 1] < 128:
                break
        else:
            return packets, data[start:]
        end = body + length
        if end > len(data):
            return packets, data[start:]
        packets.append(Packet(data[start] >> 4, data[start:end], data[body:end]))
        start = end
