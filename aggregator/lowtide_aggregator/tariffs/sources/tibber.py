"""The prices of a Tibber customer's own contract."""

import json
from typing import Any

from lowtide_aggregator.meters.values import excerpt
from lowtide_aggregator.settings import Text
from lowtide_aggregator.tariffs.download import Failure, Request
from lowtide_aggregator.tariffs.intervals import (
    at,
    check_currency,
    document,
    listed,
    price_of,
    unix_s,
    with_ends,
)
from lowtide_aggregator.tariffs.market import Days
from lowtide_aggregator.tariffs.source import CHECK_KEYS, Answer, Get, Service, Token, Url, content

_PRICE = "{startsAt total currency}"
_COMING = f"priceInfo(resolution: QUARTER_HOURLY) {{today {_PRICE} tomorrow {_PRICE}}}"
# A week is the most that it gives.
_PAST = f"priceInfoRange(resolution: QUARTER_HOURLY, last: 672) {{nodes {_PRICE}}}"
_SHOWN_HOMES = 8


class Settings(Service):
    NAME = "Tibber"
    CURRENCIES = ("EUR", "NOK", "SEK")
    IS_RETAIL = True

    url: Url = "https://api.tibber.com/v1-beta/gql"
    token: Token
    home: Text | None = None

    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        part = _PAST if days.are_past else _COMING
        query = f"{{viewer {{homes {{id currentSubscription {{{part}}}}}}}}}"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        body = json.dumps({"query": query}).encode()
        found = document(content(get(Request(self.url, {}, headers, body))))
        if isinstance(found, dict) and found.get("errors"):
            message = at(listed(found, "errors")[0], "message")
            raise Failure(f"answers with the error {excerpt(message)}", CHECK_KEYS)
        contract = self._contract(listed(found, "data", "viewer", "homes"))
        if days.are_past:
            entries = listed(contract, "priceInfoRange", "nodes")
        else:
            entries = [
                e for day in ("today", "tomorrow") for e in listed(contract, "priceInfo", day)
            ]
        by_start = {}
        for entry in entries:
            by_start[unix_s(at(entry, "startsAt"))] = price_of(at(entry, "total"))
            check_currency(entry.get("currency"), currency)
        return Answer(list(with_ends(by_start)))

    def _contract(self, homes: list[Any]) -> object:
        contracts = {
            str(at(home, "id")): contract
            for home in homes
            if (contract := at(home, "currentSubscription"))
        }
        if not contracts:
            raise Failure("shows no home with a running contract", CHECK_KEYS)
        if self.home is None and len(contracts) == 1:
            return contracts.popitem()[1]
        if self.home not in contracts:
            names = ", ".join(map(excerpt, list(contracts)[:_SHOWN_HOMES]))
            cure = "Give one as `home` under [tariff.day_ahead], and restart."
            raise Failure(f"has contracts for the homes {names}", cure)
        return contracts[self.home]
