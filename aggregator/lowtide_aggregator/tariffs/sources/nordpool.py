"""Nord Pool's data portal. It needs no key, and converts to the local currency."""

from http import HTTPStatus
from typing import Literal

from lowtide_aggregator.tariffs.download import Request
from lowtide_aggregator.tariffs.intervals import (
    KWH_PER_MWH,
    Interval,
    at,
    check_currency,
    document,
    listed,
    price_of,
    unix_s,
)
from lowtide_aggregator.tariffs.market import Days
from lowtide_aggregator.tariffs.source import Answer, Get, Service, Url, content

Area = Literal[
    "AT", "BE", "BG", "DK1", "DK2", "EE", "FI", "FR", "GER", "LT", "LV", "NL",
    "NO1", "NO2", "NO3", "NO4", "NO5", "PL", "SE1", "SE2", "SE3", "SE4", "SYS", "TEL",
]  # fmt: skip


class Settings(Service):
    NAME = "Nord Pool"
    CURRENCIES = ("EUR", "DKK", "NOK", "PLN", "RON", "SEK")
    ONE_DAY_AT_A_TIME = True

    url: Url = "https://dataportal-api.nordpoolgroup.com/api/DayAheadPrices"
    zone: Area

    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        query = {
            "market": "DayAhead",
            "date": days.first,
            "deliveryArea": self.zone,
            "currency": currency,
        }
        reply = get(Request(self.url, query))
        if reply.status == HTTPStatus.NO_CONTENT or not content(reply).strip():
            return Answer([])
        found = document(reply.body)
        check_currency(at(found, "currency"), currency)
        return Answer([self._interval(entry) for entry in listed(found, "multiAreaEntries")])

    def _interval(self, entry: object) -> Interval:
        is_published = at(entry, "entryPerArea") != {}
        return Interval(
            unix_s(at(entry, "deliveryStart")),
            unix_s(at(entry, "deliveryEnd")),
            price_of(at(entry, "entryPerArea", self.zone), KWH_PER_MWH) if is_published else None,
        )
