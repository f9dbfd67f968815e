"""One HTTP request to a service that may be slow or broken. No error repeats its address."""

import http.client
import socket
import ssl
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

TIMEOUT_S = 30.0  # For the whole exchange, however slowly the bytes trickle in.
MAX_BYTES = 2 * 1024 * 1024
_LOOK_S = 0.1
_CUT_OFF = "broke off its answer"


class Request(NamedTuple):
    url: str
    query: Mapping[str, object] = {}
    headers: Mapping[str, str] = {}
    body: bytes | None = None


class Reply(NamedTuple):
    status: int
    body: bytes
    retry_after_s: float


class Failure(Exception):
    """`cause` goes on from the service's name."""

    def __init__(self, cause: str, cure: str = "", retry_after_s: float = 0) -> None:
        super().__init__(cause)
        self.cure, self.retry_after_s = cure, retry_after_s


def download(request: Request, stopping: threading.Event) -> Reply:
    """Redirects are not followed, so a token goes only where the settings say."""
    exchange, deadline_s = _Exchange(request), time.monotonic() + TIMEOUT_S
    # Only from another thread can a name lookup or a trickle be cut short.
    threading.Thread(target=exchange.run, name="downloading prices", daemon=True).start()
    while not stopping.is_set() and time.monotonic() < deadline_s:
        if wait([exchange.reply], _LOOK_S).done:
            return exchange.reply.result()
    exchange.abandon()
    raise _too_slow()


class _Exchange:
    def __init__(self, request: Request) -> None:
        self.reply: Future[Reply] = Future()
        self._request = request
        self._socket: socket.socket | None = None
        self._is_abandoned = False

    def run(self) -> None:
        try:
            self.reply.set_result(self._ask())
        except Exception as error:
            self.reply.set_exception(_explained(error))

    def abandon(self) -> None:
        self._is_abandoned = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def _ask(self) -> Reply:
        url, (_, query, headers, body) = urlsplit(self._request.url), self._request
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        with closing(kind(url.netloc, timeout=TIMEOUT_S)) as connection:
            connection.connect()
            self._socket = connection.sock
            if self._is_abandoned:
                raise TimeoutError
            target = (url.path or "/") + (f"?{urlencode(query)}" if query else "")
            headers = {"User-Agent": "lowtide", **headers}
            connection.request("POST" if body else "GET", target, body, headers)
            with connection.getresponse() as response:
                content = response.read(MAX_BYTES + 1)
                if len(content) > MAX_BYTES:
                    raise Failure(f"answers with more than {MAX_BYTES // 1024} KiB")
                if response.length:
                    raise Failure(_CUT_OFF)
                return Reply(response.status, content, _wait_s(response.getheader("Retry-After")))


def _wait_s(retry_after: str | None) -> float:
    """The header holds either seconds or a date."""
    text = (retry_after or "").strip()
    with suppress(ValueError, OverflowError):
        if text.isdecimal():
            return float(text)
        if date := parsedate_tz(text):
            return max(mktime_tz(date) - time.time(), 0)
    return 0


def _explained(error: Exception) -> Failure:
    network = "Check this machine's network, and `url` if it is set."
    match error:
        case Failure():
            return error
        case TimeoutError():
            return _too_slow()
        case ssl.SSLCertVerificationError():
            cause = f"has a certificate that is refused ({error.verify_message.rstrip('.')})"
            return Failure(cause, "Check this machine's clock and its certificate authorities.")
        case ssl.SSLError():
            return Failure(f"failed TLS ({error.reason})", network)
        case http.client.IncompleteRead() | http.client.RemoteDisconnected():
            return Failure(_CUT_OFF)
        case OSError():
            return Failure(f"cannot be reached ({error.strerror})", network)
        case http.client.HTTPException():
            return Failure("does not answer in HTTP", network)
    return Failure(f"cannot be asked ({type(error).__name__})", network)


def _too_slow() -> Failure:
    return Failure(f"did not answer within {TIMEOUT_S:g} s")
