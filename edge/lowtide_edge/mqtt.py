"""MQTT 3.1.1 at QoS 0, as bytes in and bytes out.

The control protocol repeats itself instead of relying on acknowledgements.
"""

import struct

PING = b"\xc0\x00"
CONNACK, PUBLISH = 2, 3
KEEPALIVE_S = 60
MAX_PACKET = 2048  # Longer packets are skipped without being stored.


def _packet(header: int, body: bytes) -> bytes:
    prefix, length = bytes((header,)), len(body)
    while length > 127:
        prefix += bytes((length & 127 | 128,))
        length >>= 7
    return prefix + bytes((length,)) + body


def _text(text: str) -> bytes:
    data = text.encode()
    return struct.pack(">H", len(data)) + data


def connect(name: str, password: str) -> bytes:
    body = _text("MQTT") + struct.pack(">BBH", 4, 0xC2 if password else 0x02, KEEPALIVE_S)
    return _packet(0x10, body + _text(name) + (_text(name) + _text(password) if password else b""))


def subscribe(number: int, topic: str) -> bytes:
    return _packet(0x82, struct.pack(">H", number % 65535 + 1) + _text(topic) + b"\0")


def publish(topic: str, payload: bytes) -> bytes:
    return _packet(0x30, _text(topic) + payload)


def split_publish(header: int, body: bytes) -> "tuple[bytes, bytes]":
    """Topic and payload."""
    end = 2 + int.from_bytes(body[:2], "big")
    return body[2:end], body[end + 2 if header & 6 else end :]


class Reader:
    def __init__(self) -> None:
        self._buffer = b""
        self._skip = 0

    def feed(self, data: bytes) -> "list[tuple[int, bytes]]":
        """The header byte and body of each packet that `data` completes."""
        packets: list[tuple[int, bytes]] = []
        buffer = self._buffer + data
        while True:
            skipped = min(self._skip, len(buffer))
            self._buffer = buffer = buffer[skipped:]
            self._skip -= skipped
            length, start = 0, 1
            while True:
                if start > 4:
                    raise ValueError("bad MQTT length")
                if start >= len(buffer):
                    return packets
                length |= (buffer[start] & 127) << 7 * (start - 1)
                start += 1
                if buffer[start - 1] < 128:
                    break
            if length <= MAX_PACKET:
                if len(buffer) < start + length:
                    return packets
                packets.append((buffer[0], buffer[start : start + length]))
            self._skip = start + length
