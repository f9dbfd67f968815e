"""How a running gateway shows itself on its machine: a lock, a status socket, and systemd."""

import fcntl
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lowtide_aggregator.errors import InputError, LowtideError

_SOCKET = "gateway.sock"
_WAIT_S = 10


@contextmanager
def only_gateway(site: Path, cure: str = "stop it before starting another") -> Iterator[None]:
    """The lock is on a file that always exists, so it works on a full disk and dies with us."""
    with open(site / "ca.pem", "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{site}: a gateway already runs this site: {cure}") from None
        yield


@contextmanager
def answering(site: Path, report: Callable[[], bytes]) -> Iterator[None]:
    """Give `report()` to whoever connects. The site folder's mode keeps others out."""
    with socket.socket(socket.AF_UNIX) as listener:
        with suppress(OSError), _address(site) as address:  # Control matters more than status.
            (site / _SOCKET).unlink(missing_ok=True)
            listener.bind(address)
            listener.listen()
        threading.Thread(target=_answer, args=(listener, report), daemon=True).start()
        try:
            yield
        finally:
            with suppress(OSError):
                (site / _SOCKET).unlink()
                listener.shutdown(socket.SHUT_RDWR)


def ask(site: Path) -> bytes:
    with socket.socket(socket.AF_UNIX) as connection, _address(site) as address:
        connection.settimeout(_WAIT_S)
        try:
            connection.connect(address)
            with connection.makefile("rb") as stream:
                return stream.read()
        except TimeoutError:
            raise LowtideError(f"{site}: the gateway does not answer: restart it") from None
        except OSError:
            raise LowtideError(f"{site}: no gateway is running: start `lowtide serve`") from None


def tell_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.setblocking(False)
            connection.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


def _answer(listener: socket.socket, report: Callable[[], bytes]) -> None:
    with suppress(OSError):
        while True:
            connection, _ = listener.accept()
            with connection, suppress(OSError):
                connection.settimeout(_WAIT_S)
                connection.sendall(report())


@contextmanager
def _address(site: Path) -> Iterator[str]:
    """A socket's path may have only about 100 bytes, so go through a descriptor where we can."""
    descriptor = os.open(site, os.O_RDONLY)
    try:
        short = Path(f"/proc/self/fd/{descriptor}")
        yield str((short if short.exists() else site) / _SOCKET)
    finally:
        os.close(descriptor)
