"""The messages that a meter pushes by DLMS: HDLC frames that hold a notification in A-XDR."""

import io
import re
from collections.abc import Iterator
from typing import TypeAlias

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

Value: TypeAlias = "int | bytes | None | list[Value]"

_START = re.compile(rb"\x7e[\xa0-\xaf]")  # A flag, and the format that also holds the length.
_LONGEST_FRAME = 0x7FF
_SEGMENTED = 0x08
_LLC = b"\xe6\xe7\x00"  # It stands between the header and the message.
_NOTIFICATION, _ENCRYPTED = 0x0F, 0xDB
_AUTHENTICATED, _TAG_BYTES = 0x10, 12
_OCTETS, _TEXT, _LISTS = 9, 10, (1, 2)
_SIGNED = {5: 4, 15: 1, 16: 2, 20: 8}  # Bytes, by the type's tag.
_UNSIGNED = {3: 1, 6: 4, 17: 1, 18: 2, 21: 8, 22: 1}
_MOST_DEPTH = 8


class Frames:
    """Finds frames by their length and checksum, as a flag may also stand within one."""

    def __init__(self) -> None:
        self._data = b""

    def append(self, data: bytes) -> None:
        self._data = self._data[-_LONGEST_FRAME - 1 :] + data

    def get_all(self) -> Iterator[bytes]:
        data, used = self._data, 0
        for found in _START.finditer(data):
            start = found.start() + 1
            length = int.from_bytes(data[start : start + 2]) & _LONGEST_FRAME
            frame = data[start : start + length]
            is_whole = start > used and len(frame) == length > 2
            if is_whole and frame[-2:] == checksum(frame[:-2]):
                used = start + length
                self._data = data[used:]
                yield frame[:-2]


def checksum(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x8408 * (crc & 1)
    return (crc ^ 0xFFFF).to_bytes(2, "little")


def notification(frame: bytes, key: bytes) -> list[Value]:
    """The values in a frame. Anything else than one whole notification is a ValueError."""
    if frame[0] & _SEGMENTED or _LLC not in frame:
        raise ValueError("it is split over several frames, which lowtide cannot read")
    message = frame.partition(_LLC)[2]
    if not message.startswith(bytes([_ENCRYPTED])):
        return _body(_Bytes(message))
    if not key:
        raise ValueError("it is encrypted: give key, from the grid operator")
    try:
        return _body(_Bytes(_decrypted(_Bytes(message[1:]), key)))
    except ValueError:
        raise ValueError("it cannot be decrypted: check key") from None


class _Bytes(io.BytesIO):
    def take(self, count: int) -> bytes:
        if count > _LONGEST_FRAME or len(data := self.read(count)) < count:
            raise ValueError("it ends too early")
        return data

    def byte(self) -> int:
        return self.take(1)[0]

    def length(self) -> int:
        first = self.byte()
        return int.from_bytes(self.take(first & 0x7F)) if first & 0x80 else first


def _decrypted(data: _Bytes, key: bytes) -> bytes:
    """AES-GCM without its tag, which needs a second key. The frame's checksum vouches for it."""
    title = data.take(data.length())
    sealed = _Bytes(data.take(data.length()))
    security, counter, text = sealed.byte(), sealed.take(4), sealed.read()
    cipher = Cipher(algorithms.AES(key), modes.GCM(title + counter))
    return cipher.decryptor().update(text[:-_TAG_BYTES] if security & _AUTHENTICATED else text)


def _body(data: _Bytes) -> list[Value]:
    if data.take(5)[0] != _NOTIFICATION:
        raise ValueError("it is not a DLMS notification")
    length = data.byte()
    data.take(data.byte() if length == _OCTETS else length)  # Some give the time a type tag.
    body = _value(data, _MOST_DEPTH)
    if not isinstance(body, list):
        raise ValueError("it is not a list of values")
    return body


def _value(data: _Bytes, depth: int) -> Value:
    tag = data.byte()
    if tag in _LISTS and depth:
        return [_value(data, depth - 1) for _ in range(data.length())]
    if tag in (_OCTETS, _TEXT):
        return data.take(data.length())
    if size := _SIGNED.get(tag) or _UNSIGNED.get(tag):
        return int.from_bytes(data.take(size), signed=tag in _SIGNED)
    if tag:
        raise ValueError(f"it has a value of type {tag}, which lowtide cannot read")
    return None
