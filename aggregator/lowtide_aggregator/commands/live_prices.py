"""`lowtide check --live`: today's prices, fresh from their service."""

import threading
import time
from zoneinfo import ZoneInfo

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.site import Site
from lowtide_aggregator.tariffs import Book
from lowtide_aggregator.tariffs.download import Failure
from lowtide_aggregator.tariffs.market import Days, day_of
from lowtide_aggregator.tariffs.source import CHECK_KEYS, Service


def show(site: Site) -> None:
    tariff = site.config.tariff
    if not tariff or not isinstance(service := tariff.day_ahead, Service):
        return
    day = day_of(time.time())
    today = Days(day, day)
    try:
        by_start, notice = service.fetch(today, tariff.source_currency, threading.Event())
        if not by_start:
            raise Failure("gave no price for today", CHECK_KEYS)
    except Failure as failure:
        cure = failure.cure or "Try again later."
        raise LowtideError(f"{service.NAME} {failure}. {cure}") from None
    book = Book(tariff, ZoneInfo(site.config.site.timezone), site.path)
    book.learn(by_start)
    prices = book.quote(today.starts_s.start, len(today.starts_s))
    assert prices
    buy = prices.buy[prices.published]
    print(
        f"{service.NAME} has prices for {len(by_start)} of today's {len(today.starts_s)} quarter "
        f"hours. A kWh costs the site {buy.min():.4g} to {buy.max():.4g} {tariff.currency}."
    )
    if notice:
        print(f"Warning: {service.NAME} says that {notice}.")
