"""The console's byte streams, and Ctrl-C.

The Unix port raises KeyboardInterrupt from a signal handler, at any machine instruction. A board
raises it between bytecodes. So Ctrl-C is looked for here, whenever a program waits or reads.
"""

import io
import select
import sys

from live_host import Gone, call

_POLL = 3  # The ioctl that select uses.
_BUFFER_BYTES = 256

interrupt_character = -1
_typed = b""
_poll = select.poll()
_poll.register(sys.stdin, select.POLLIN)


def kbd_intr(character: int) -> None:
    global interrupt_character
    interrupt_character = character


def listen(wait_ms: int = 0) -> None:
    global _typed
    for _ in _poll.ipoll(wait_ms):
        data = sys.stdin.buffer.read(_BUFFER_BYTES)
        if data == b"":
            raise Gone
        _typed = _typed[-2 * _BUFFER_BYTES :] + (data or b"")
    if interrupt_character >= 0:
        before, found, after = _typed.partition(bytes((interrupt_character,)))
        if found:
            _typed = after
            raise KeyboardInterrupt


def read(most: int) -> bytes:
    """Wait for at least one byte."""
    global _typed
    while not _typed:
        listen(-1)
    data, _typed = _typed[:most], _typed[most:]
    return data


def unread(data: bytes) -> None:
    global _typed
    _typed = data + _typed


class Binary(io.IOBase):
    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            data += read(count - len(data))
        return data

    def readinto(self, buffer: bytearray, count: "int | None" = None) -> int:
        data = self.read(len(buffer) if count is None else count)
        buffer[: len(data)] = data
        return len(data)

    def write(self, data: "bytes | str", count: "int | None" = None) -> int:
        data = (data.encode() if isinstance(data, str) else bytes(data))[:count]
        call("console_write", data.hex())
        return len(data)

    def ioctl(self, request: int, flags: int) -> int:
        if request != _POLL:
            return -1
        listen()
        return flags & select.POLLIN if _typed else 0


class Text(Binary):
    buffer = Binary()

    def read(self, count: int) -> str:
        return self.buffer.read(count).decode().replace("\r", "\n")

    def write(self, text: str) -> int:
        return sys.stdout.write(text)
