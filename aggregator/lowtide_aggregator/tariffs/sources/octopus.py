"""The unit rates of Octopus Energy in Britain, such as Agile's. They need no key."""

from collections.abc import Iterator
from datetime import UTC, datetime

from pydantic import Field

from lowtide_aggregator.tariffs.download import Request
from lowtide_aggregator.tariffs.intervals import Interval, at, document, listed, price_of, unix_s
from lowtide_aggregator.tariffs.market import Days
from lowtide_aggregator.tariffs.source import Answer, Get, Service, Url, content

_PENCE = 100
_PAGE_SIZE = 1500
_MAX_PAGES = 5


class Settings(Service):
    NAME = "Octopus"
    CURRENCIES = ("GBP",)
    IS_RETAIL = True
    PUBLISHED_HOUR = 17  # 16:00 in Britain.

    url: Url = "https://api.octopus.energy/v1"
    product: str = Field(
        pattern="^[A-Z0-9][A-Z0-9-]{0,63}$",
        description='give a product code such as "AGILE-24-10-01"',
    )
    region: str = Field(
        pattern="^[A-HJ-NP]$", description='give the letter that ends the tariff code, such as "C"'
    )
    direct_debit: bool = True

    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        other_method = "NON_DIRECT_DEBIT" if self.direct_debit else "DIRECT_DEBIT"
        intervals = []
        for rate in self._rates(get, days):
            start, end = at(rate, "valid_from"), at(rate, "valid_to")
            start_s = days.starts_s.start if start is None else unix_s(start)
            end_s = max(days.starts_s.stop, start_s + 1) if end is None else unix_s(end)
            if rate.get("payment_method") != other_method:
                price = price_of(at(rate, "value_inc_vat"), _PENCE)
                intervals.append(Interval(start_s, end_s, price))
        return Answer(sorted(intervals, key=lambda interval: interval.start_s))

    def _rates(self, get: Get, days: Days) -> Iterator[dict[str, object]]:
        tariff = f"{self.product}/electricity-tariffs/E-1R-{self.product}-{self.region}"
        url = f"{self.url.rstrip('/')}/products/{tariff}/standard-unit-rates/"
        query = {
            "period_from": _stamp(days.starts_s.start),
            "period_to": _stamp(days.starts_s.stop),
            "page_size": _PAGE_SIZE,
        }
        for page in range(1, _MAX_PAGES + 1):  # By number, since `next` could name any host.
            found = document(content(get(Request(url, query | {"page": page}))))
            yield from listed(found, "results")
            if not at(found, "next"):
                return
        raise ValueError(f"it has more than {_MAX_PAGES} pages")


def _stamp(time_s: int) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
