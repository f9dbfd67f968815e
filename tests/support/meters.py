"""A meter opened from its settings, with what it reports."""

import queue
import ssl
import time
from pathlib import Path

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.settings import parse
from lowtide_aggregator.site import Config, certificates

WAIT_S = 30


def meter_settings(table):
    return parse(Config, {"meter": table}, "site.toml", folder=Path()).meter


class Watched:
    def __init__(self, volts=230, grid="three-phase", **table):
        self.settings = meter_settings({"includes_chargers": True} | table)
        self._news = queue.SimpleQueue()
        self.meter = self.settings.open(self._news.put, self._news.put, volts, grid)

    def __enter__(self):
        self.meter.start()
        return self

    def __exit__(self, *_):
        self.meter.stop()

    def next(self):
        """The next reading, or the text of the next complaint."""
        return self._news.get(timeout=WAIT_S)

    def reading(self):
        return self._next_of(Reading)

    def complaint(self):
        return self._next_of(str)

    def so_far(self):
        return [self._news.get() for _ in range(self._news.qsize())]

    def _next_of(self, kind):
        deadline_s = time.monotonic() + WAIT_S
        while not isinstance(news := self.next(), kind):
            assert time.monotonic() < deadline_s, news
        return news


def device_tls(folder, name):
    """A server's TLS context for this name, and the file of the authority that has signed it."""
    authority = certificates.new_authority()
    (folder / "device.pem").write_text(
        "".join(certificates.issue(authority, [name], certificates.ALWAYS))
    )
    (folder / "maker.pem").write_text(authority.certificate_pem)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "device.pem")
    return context, str(folder / "maker.pem")
