"""What all sources of day-ahead prices have in common."""

import re
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Annotated, ClassVar, NamedTuple

from pydantic import Field

from lowtide_aggregator.settings import Section, must
from lowtide_aggregator.tariffs.download import Failure, Reply, Request, download
from lowtide_aggregator.tariffs.intervals import Interval, quarters
from lowtide_aggregator.tariffs.market import Days

CHECK_KEYS = "Check [tariff.day_ahead] in site.toml, and restart."
_URL = re.compile(r"https?://([\w.-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?(/[\w./~%+=-]*)?", re.ASCII)

Url = Annotated[
    str,
    must(_URL.fullmatch, 'give an address such as "https://example.org/price", with no ? or @'),
    Field(repr=False),
]
Token = Annotated[
    str,
    Field(
        pattern=r"^[A-Za-z0-9._~-]{8,2000}$",
        repr=False,
        description="give the whole token in quotes, without spaces",
    ),
]
Get = Callable[[Request], Reply]


class Source(Section):
    """[tariff.day_ahead]. The keys that a subclass adds say which prices are meant."""

    NAME: ClassVar[str]
    CURRENCIES: ClassVar[Sequence[str]] = ()  # Empty if it may have any.
    IS_RETAIL: ClassVar[bool] = False  # Its prices already hold the supplier's margin and tax.

    source: str
    exchange_rate: float | None = Field(default=None, ge=0.001, le=100_000)

    @property
    def identity(self) -> dict[str, object]:
        """Prices that were stored under another are not this source's."""
        return self.model_dump(exclude={"exchange_rate", "url", "token"})


class Answer(NamedTuple):
    intervals: list[Interval]
    notice: str = ""  # What the service has to tell its users.


class Service(Source):
    """A source that is asked over HTTP."""

    PUBLISHED_HOUR: ClassVar[int] = 13  # For the next day, on the market's clock.
    ONE_DAY_AT_A_TIME: ClassVar[bool] = False

    url: Url

    @abstractmethod
    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        """As much of these days as is published. Nonsense is a ValueError."""

    def fetch(
        self, days: Days, currency: str, stopping: threading.Event
    ) -> tuple[dict[int, float], str]:
        """The prices by quarter hour, and any notice. Whatever goes wrong is a Failure."""

        def get(request: Request) -> Reply:
            reply = download(request, stopping)
            if token := getattr(self, "token", ""):  # An error may quote it.
                return reply._replace(body=reply.body.replace(token.encode(), b"TOKEN"))
            return reply

        try:
            intervals, notice = self.ask(get, days, currency)
            return quarters(intervals, days.starts_s, currency), notice
        except ValueError as error:
            raise Failure(f"gave an answer that cannot be used: {error}", CHECK_KEYS) from None
        except Failure:
            raise
        except Exception as error:  # It too must lead to a pause and an alert.
            raise Failure(f"gave an answer that cannot be read ({type(error).__name__})") from None


def content(reply: Reply) -> bytes:
    if reply.status == HTTPStatus.OK:
        return reply.body
    cause, cure = f"answers with HTTP status {reply.status}", ""
    if reply.status == HTTPStatus.TOO_MANY_REQUESTS:
        cause += ", too many requests"
    elif reply.status in range(300, 400):
        cure = "lowtide follows no redirect: set `url` under [tariff.day_ahead], and restart."
    elif reply.status in range(400, 500):
        cure = CHECK_KEYS
    raise Failure(cause, cure, reply.retry_after_s)
