"""Energy-Charts, of Fraunhofer ISE. It needs no key."""

from http import HTTPStatus

from pydantic import Field

from lowtide_aggregator.meters.values import excerpt
from lowtide_aggregator.tariffs.download import Request
from lowtide_aggregator.tariffs.intervals import (
    KWH_PER_MWH,
    at,
    document,
    listed,
    price_of,
    unix_s,
    with_ends,
)
from lowtide_aggregator.tariffs.market import DAY, Days
from lowtide_aggregator.tariffs.source import Answer, Get, Service, Url, content


class Settings(Service):
    NAME = "Energy-Charts"
    CURRENCIES = ("EUR",)

    url: Url = "https://api.energy-charts.info/price"
    zone: str = Field(
        pattern=r"^[A-Z]{2}[A-Za-z0-9()-]{0,30}$",
        description='give a bidding zone such as "DE-LU", "NL" or "SE4"',
    )

    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        # A day more at each end, since the zone's own midnight need not be the market's.
        query = {"bzn": self.zone, "start": days.first - DAY, "end": days.last + DAY}
        reply = get(Request(self.url, query))
        if reply.status == HTTPStatus.NOT_FOUND:  # It has nothing for these days.
            return Answer([])
        found = document(content(reply))
        if str(unit := at(found, "unit")).replace(" ", "") != "EUR/MWh":
            raise ValueError(f"the unit is {excerpt(unit)}, not EUR / MWh")
        starts, prices = listed(found, "unix_seconds"), listed(found, "price")
        if len(starts) != len(prices):
            raise ValueError(f"it has {len(prices)} prices for {len(starts)} times")
        pairs = zip(starts, prices, strict=True)
        by_start = {unix_s(start): price_of(price, KWH_PER_MWH) for start, price in pairs}
        assert isinstance(found, dict)
        return Answer(list(with_ends(by_start)), _notice(found))


def _notice(found: dict[str, object]) -> str:
    notices = ["this address is deprecated"] if found.get("deprecated") else []
    if (licence := found.get("license_info")) and not str(licence).startswith("CC BY"):
        notices.append(f"this zone's prices have the licence {excerpt(licence)}")
    return ", and ".join(notices)
