"""The transparency platform of ENTSO-E, Europe's grid operators."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Annotated
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from lowtide_aggregator.meters.values import excerpt
from lowtide_aggregator.settings import must
from lowtide_aggregator.tariffs.download import Request
from lowtide_aggregator.tariffs.intervals import (
    KWH_PER_MWH,
    Interval,
    check_currency,
    price_of,
    unix_s,
)
from lowtide_aggregator.tariffs.market import Days
from lowtide_aggregator.tariffs.source import Answer, Get, Service, Token, Url, content

_ZONES = {
    "AT": "10YAT-APG------L", "BE": "10YBE----------2", "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ", "CZ": "10YCZ-CEPS-----N", "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W", "DK2": "10YDK-2--------M", "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0", "FI": "10YFI-1--------U", "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y", "HR": "10YHR-HEP------M", "HU": "10YHU-MAVIR----U",
    "LT": "10YLT-1001A0008Q", "LV": "10YLV-1001A00074", "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2", "NO2": "10YNO-2--------T", "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9", "NO5": "10Y1001A1001A48H", "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W", "RO": "10YRO-TEL------P", "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N", "SE3": "10Y1001A1001A46L", "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O", "SK": "10YSK-SEPS-----K",
}  # fmt: skip
_EIC = re.compile("[0-9]{2}Y[A-Z0-9-]{13}")
_RESOLUTIONS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600, "PT1H": 3600}
_PRICES = "A44"
_DAY_AHEAD = "A01"
_REPEATING = "A03"  # A curve that leaves a point out if it equals the last.
_NO_DATA = b"No matching data found"


class Settings(Service):
    NAME = "ENTSO-E"
    CURRENCIES = ("EUR",)

    url: Url = "https://web-api.tp.entsoe.eu/api"
    token: Token
    zone: Annotated[
        str,
        must(
            lambda zone: zone in _ZONES or _EIC.fullmatch(zone),
            f"give a bidding zone's EIC code, or one of {', '.join(_ZONES)}",
        ),
    ]

    def ask(self, get: Get, days: Days, currency: str) -> Answer:
        code = _ZONES.get(self.zone, self.zone)
        query = {
            "securityToken": self.token,
            "documentType": _PRICES,
            "contract_MarketAgreement.type": _DAY_AHEAD,
            "in_Domain": code,
            "out_Domain": code,
            "periodStart": _stamp(days.starts_s.start),
            "periodEnd": _stamp(days.starts_s.stop),
        }
        reply = get(Request(self.url, query))
        if reply.status in (HTTPStatus.OK, HTTPStatus.BAD_REQUEST) and _NO_DATA in reply.body:
            return Answer([])
        periods = _periods(_document(content(reply)), currency)
        # Where resolutions overlap, the finest comes last, and so holds.
        periods.sort(key=lambda each: -_resolution_s(each[0]))
        return Answer([interval for each in periods for interval in _intervals(*each)])


def _stamp(time_s: int) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y%m%d%H%M}"


def _document(body: bytes) -> Element:
    text = body.decode("utf-8-sig", "replace")
    try:
        # Entities need a DOCTYPE, which UTF-16 would hide between its zeros.
        if "<!DOCTYPE" in text or "\0" in text:
            raise ElementTree.ParseError
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError:
        raise ValueError(f"{excerpt(text)} is not plain XML") from None
    if not root.tag.endswith("Publication_MarketDocument"):
        raise ValueError(f"it holds no prices, but {excerpt(_text(root, 'Reason/text') or text)}")
    return root


def _periods(root: Element, currency: str) -> list[tuple[Element, bool]]:
    """Those of the day-ahead auction, and whether each one's curve repeats."""
    periods = []
    for series in root.iterfind("{*}TimeSeries"):
        # Germany and Austria have a second, earlier auction, on which no tariff is based.
        auction = _text(series, "classificationSequence_AttributeInstanceComponent.position")
        contract = _text(series, "contract_MarketAgreement.type")
        if auction not in ("", "1") or contract not in ("", _DAY_AHEAD):
            continue
        check_currency(_text(series, "currency_Unit.name"), currency)
        if (unit := _text(series, "price_Measure_Unit.name")) != "MWH":
            raise ValueError(f"the unit is {excerpt(unit)}, not MWH")
        repeats = _text(series, "curveType") == _REPEATING
        periods += [(period, repeats) for period in series.iterfind("{*}Period")]
    return periods


def _intervals(period: Element, repeats: bool) -> Iterator[Interval]:
    first_s, end_s = (unix_s(_text(period, f"timeInterval/{end}")) for end in ("start", "end"))
    step_s, prices = _resolution_s(period), {}
    for point in period.iterfind("{*}Point"):
        position = _text(point, "position")
        if not re.fullmatch("[0-9]{1,6}", position) or not (
            first_s <= (start_s := first_s + (int(position) - 1) * step_s) < end_s
        ):
            raise ValueError(f"the position {excerpt(position)} is not in its period")
        prices[start_s] = price_of(_text(point, "price.amount"), KWH_PER_MWH)
    for start_s in sorted(prices):  # A repeating price runs on until the next overwrites it.
        yield Interval(start_s, end_s if repeats else start_s + step_s, prices[start_s])


def _resolution_s(period: Element) -> int:
    if (resolution := _text(period, "resolution")) not in _RESOLUTIONS_S:
        raise ValueError(f"the resolution {excerpt(resolution)} is unknown")
    return _RESOLUTIONS_S[resolution]


def _text(element: Element, path: str) -> str:
    """In any namespace, whose name changes with the document's version."""
    return element.findtext("/".join("{*}" + tag for tag in path.split("/")), "").strip()
