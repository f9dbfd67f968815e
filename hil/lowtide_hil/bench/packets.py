"""The MQTT packets that a board sends and reads. A full client for each would be the bottleneck."""

PING = b"\xc0\0"
CONNACK, PUBLISH = 2, 3
_KEEPALIVE_S = 60


def connect(name: str, password: str) -> bytes:
    head = _text("MQTT") + bytes((4, 0xC2, 0, _KEEPALIVE_S))
    return _packet(0x10, head + _text(name) + _text(name) + _text(password))


def subscribe(topic: str) -> bytes:
    return _packet(0x82, b"\0\1" + _text(topic) + b"\0")


def publish(topic: str, payload: bytes) -> bytes:
    return _packet(0x30, _text(topic) + payload)


def split(data: bytes) -> tuple[list[tuple[int, bytes]], bytes]:
    """The type and payload of each whole packet, and the bytes that are left."""
    packets: list[tuple[int, bytes]] = []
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
        if body + length > len(data):
            return packets, data[start:]
        kind, start = data[start] >> 4, body + length
        if kind == PUBLISH:
            body += 2 + int.from_bytes(data[body : body + 2])
        packets.append((kind, data[body:start]))


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(header: int, body: bytes) -> bytes:
    prefix, length = bytes((header,)), len(body)
    while length > 127:
        prefix, length = prefix + bytes((length & 127 | 128,)), length >> 7
    return prefix + bytes((length,)) + body
