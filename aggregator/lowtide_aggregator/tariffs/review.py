"""What `lowtide check` says of a tariff: how it was understood, and what looks like a slip."""

import ipaddress
from collections.abc import Iterator
from urllib.parse import urlsplit

from lowtide_aggregator.tariffs.capacity import CapacitySettings
from lowtide_aggregator.tariffs.settings import TariffSettings
from lowtide_aggregator.tariffs.source import Service, Source

# Per kWh, far above any retail price. Hundredths of these currencies are easily typed instead.
_DEAR = dict.fromkeys(("EUR", "GBP", "CHF", "USD", "$"), 2) | dict.fromkeys(
    ("DKK", "NOK", "SEK", "KR", "PLN", "RON"), 10
)


def summary(tariff: TariffSettings) -> Iterator[str]:
    if tariff.prices_energy:
        yield from _energy(tariff)
        export = tariff.export_price
        if isinstance(export, str):
            fee = f" less {tariff.export_fee:g} {tariff.currency}" if tariff.export_fee else ""
            yield f"an exported kWh earns the day-ahead price{fee}"
        else:
            yield f"an exported kWh earns {export:g} {tariff.currency}"
    if tariff.capacity:
        yield _capacity(tariff.capacity, tariff.currency)


def doubts(tariff: TariffSettings) -> Iterator[str]:
    if 0 < tariff.vat_percent < 1:
        percent = tariff.vat_percent
        yield f"[tariff] vat_percent is {percent:g}: for {100 * percent:g}%, give {100 * percent:g}"
    tables = {"tariff": tariff, **{f"tariff.period.{n}": p for n, p in tariff.period.items()}}
    for table, section in tables.items():
        for key in ("price", "surcharge", "fee", "export_price", "export_fee"):
            value = getattr(section, key, None)
            if isinstance(value, float) and abs(value) >= _DEAR.get(tariff.code, float("inf")):
                yield (
                    f"[{table}] {key} is {value:g} {tariff.currency} a kWh: "
                    f"if those are hundredths, give {value / 100:g}"
                )
    in_force = tariff.in_force
    for index, name in enumerate(tariff.period):
        if index not in in_force:
            yield f"[tariff.period.{name}] never holds, as earlier periods have all its times"
    if source := tariff.day_ahead:
        yield from _about_source(tariff, source)


def _energy(tariff: TariffSettings) -> Iterator[str]:
    vat = 1 + tariff.vat_percent / 100
    with_vat = f" with {tariff.vat_percent:g}% VAT" if tariff.vat_percent else ""
    market = ""
    if source := tariff.day_ahead:
        keys = ", ".join(f"{k} {v}" for k, v in source.identity.items() if k != "source" and v)
        rate = f", at {source.exchange_rate:g} for a euro" if source.exchange_rate else ""
        tax = ", and already hold tax" if source.IS_RETAIL else ""
        which = f" ({keys})" if keys else ""
        yield f"day-ahead prices come from {source.NAME}{which}{rate}{tax}"
        market = f"{vat:g} × the day-ahead price" if tariff.vat_percent else "the day-ahead price"
    times = [f" {period.in_words} ({name})" for name, period in tariff.period.items()]
    times.append(" at other times" if times else "")
    in_force = tariff.in_force
    for index, own in enumerate(tariff.own_prices * vat):
        terms = [market] if market else []
        terms += [f"{own:g} {tariff.currency}"] if own or not market else []
        if index in in_force:
            yield f"a kWh costs {' + '.join(terms)}{with_vat}{times[index]}"


def _capacity(capacity: CapacitySettings, currency: str) -> str:
    peak = f"highest {capacity.window_minutes} minutes"
    if capacity.top > 1:
        days = " on different days" if capacity.different_days else ""
        peak = f"mean of the {capacity.top} highest windows of {capacity.window_minutes} min{days}"
    floor = f", and at least {capacity.floor_kw:g} kW" if capacity.floor_kw else ""
    price = f"{capacity.price:g} {currency} a kW" if capacity.price else ""
    if capacity.steps:
        *lower, (_, last) = capacity.steps
        steps = ", ".join(f"{cost:g} below {kw:g} kW" for kw, cost in lower)
        price = f"{steps}, and otherwise {last:g} {currency}"
    may = "may" if capacity.departures_may_raise else "may not"
    return (
        f"a month's peak is the {peak} {capacity.in_words}{floor}; it costs {price}; "
        f"a departure {may} raise it"
    )


def _about_source(tariff: TariffSettings, source: Source) -> Iterator[str]:
    is_bare = not tariff.vat_percent and not tariff.own_prices.any()
    if isinstance(source, Service) and not source.IS_RETAIL and is_bare:
        yield "[tariff] has no surcharge and no vat_percent, so costs are those of the exchange"
    if isinstance(source, Service) and hasattr(source, "token") and _is_in_clear(source.url):
        yield "[tariff.day_ahead] url is not https, so the token crosses the network in clear"


def _is_in_clear(url: str) -> bool:
    parts = urlsplit(url)
    try:
        is_here = (
            parts.hostname == "localhost" or ipaddress.ip_address(parts.hostname or "").is_loopback
        )
    except ValueError:
        is_here = False
    return parts.scheme == "http" and not is_here
