"""Polling a meter that answers over HTTP."""

import http.client
import ssl
import threading
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing
from time import monotonic
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from lowtide_aggregator.meters.connection import Reader, Samples
from lowtide_aggregator.meters.meter import Meter, MeterSettings, Report
from lowtide_aggregator.meters.sample import Sample
from lowtide_aggregator.meters.values import MAX_PAYLOAD_BYTES
from lowtide_aggregator.settings import File

TIMEOUT_S = 5
_CUT_OFF = "the answer was cut off"

# Takes the answer and the time. None: it repeats an earlier sample.
Decoder = Callable[[bytes, float], Sample | None]


class Request(NamedTuple):
    url: str
    headers: Mapping[str, str]
    refused: str  # What to check if the meter denies it.
    checks_name: bool = True  # Whether the certificate has to name the URL's host.


def _authority(path: str) -> str:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError:
        raise ValueError("give a certificate in PEM format, in the site folder") from None
    return path


class Fetched(MeterSettings):
    poll_s: float = Field(default=1.0, ge=0.1, le=10)
    token: str = Field(
        default="", pattern="^[!-~]+$", repr=False, description="give it in quotes, without spaces"
    )
    ca_file: Annotated[File, AfterValidator(_authority)] | None = None

    @abstractmethod
    def request(self) -> Request: ...

    @abstractmethod
    def decoder(self) -> Decoder: ...

    def _open(self, report: Report) -> Meter:
        # The rest of the address may hold a password.
        return Reader(urlsplit(self.request().url).netloc, self._poll, report)

    def _poll(self, stopping: threading.Event) -> Samples:
        request, decode = self.request(), self.decoder()
        with closing(self._connection(request)) as connection:
            while not stopping.is_set():
                asked_s = monotonic()
                body = self._get(connection, request)
                if monotonic() - asked_s > TIMEOUT_S:
                    raise TimeoutError(f"the answer took over {TIMEOUT_S} s, and is out of date")
                try:
                    if sample := decode(body, asked_s):
                        yield sample
                except ValueError as error:
                    yield str(error)
                stopping.wait(asked_s + self.poll_s - monotonic())

    def _connection(self, request: Request) -> http.client.HTTPConnection:
        url = urlsplit(request.url)
        if url.scheme == "http":
            return http.client.HTTPConnection(url.netloc, timeout=TIMEOUT_S)
        context = ssl.create_default_context(cafile=self.ca_file)
        context.check_hostname = request.checks_name
        if self.ca_file:  # Python's strict mode refuses the authorities of most devices.
            context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
        return http.client.HTTPSConnection(url.netloc, timeout=TIMEOUT_S, context=context)

    def _get(self, connection: http.client.HTTPConnection, request: Request) -> bytes:
        url = urlsplit(request.url)
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        bearer = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        was_open = connection.sock is not None
        try:
            connection.request("GET", target, headers={**request.headers, **bearer})
            response = connection.getresponse()
        except ssl.SSLCertVerificationError as error:
            cause = error.verify_message.rstrip(".")
            raise ConnectionError(f"its certificate is refused ({cause}): check ca_file") from None
        except (ConnectionError, ssl.SSLEOFError):
            if not was_open:
                raise
            connection.close()  # A device drops an idle connection without notice.
            return self._get(connection, request)
        except http.client.HTTPException:
            raise ConnectionError("the answer is not HTTP: check the address") from None
        with response:
            if response.status != http.client.OK:
                denied = response.status in (http.client.UNAUTHORIZED, http.client.FORBIDDEN)
                cure = request.refused if denied else "check the address"
                raise ConnectionError(f"it answers with HTTP status {response.status}: {cure}")
            try:
                body = response.read(MAX_PAYLOAD_BYTES + 1)
            except http.client.IncompleteRead:
                raise ConnectionError(_CUT_OFF) from None
            if len(body) > MAX_PAYLOAD_BYTES:
                raise ConnectionError(f"the answer is longer than {MAX_PAYLOAD_BYTES} bytes")
            if response.length:  # The start of a number is a number too.
                raise ConnectionError(_CUT_OFF)
            return body
