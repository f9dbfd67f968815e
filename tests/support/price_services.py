"""The price services on loopback, as their documentation and recorded replies show them.

Each serves `truth`, which is per kWh and by the start of the quarter hour, as far as it goes.
"""

import json
import re
import threading
from datetime import UTC, date, datetime, time, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

BERLIN = ZoneInfo("Europe/Berlin")
TOKEN = "5ecre7-70ken-0123456789"
CC_BY = "CC BY 4.0 (creativecommons.org/licenses/by/4.0) from Bundesnetzagentur | SMARD.de"
GERMANY = "10Y1001A1001A82H"
# The rest of a site.toml, from within [tariff] on.
KEYS = {
    "energy-charts": '[tariff.day_ahead]\nzone = "DE-LU"',
    "entsoe": f'[tariff.day_ahead]\nzone = "DE-LU"\ntoken = "{TOKEN}"',
    "nordpool": '[tariff.day_ahead]\nzone = "GER"',
    "octopus": 'currency = "GBP"\n[tariff.day_ahead]\nproduct = "AGILE-24-10-01"\nregion = "C"',
    "tibber": f'[tariff.day_ahead]\ntoken = "{TOKEN}"',
}


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=BERLIN).timestamp())


def midnight(day, later=0):
    day = date.fromisoformat(str(day)) + timedelta(days=later)
    return int(datetime.combine(day, time(), BERLIN).timestamp())


def utc(unix_s, seconds=":%S"):
    return datetime.fromtimestamp(unix_s, UTC).strftime(f"%Y-%m-%dT%H:%M{seconds}Z")


def wavy(first_s, end_s):
    """Prices below, at and above zero, which each hold for half an hour."""
    return {start: (start // 1800 % 23 - 5) / 100 for start in range(first_s, end_s, 900)}


def period(start_s, end_s, minutes, points):
    listed = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in points.items()
    )
    return (
        f"<Period><timeInterval><start>{utc(start_s, '')}</start><end>{utc(end_s, '')}</end>"
        f"</timeInterval><resolution>PT{minutes}M</resolution>{listed}</Period>"
    )


def series(periods, auction=1, curve="A03", currency="EUR", contract="A01"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
        f"<currency_Unit.name>{currency}</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><{tag}>{auction}</{tag}>"
        f"<curveType>{curve}</curveType>{periods}</TimeSeries>"
    )


def publication(content):
    space = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
    return (
        f'<?xml version="1.0" encoding="utf-8"?><Publication_MarketDocument xmlns="{space}">'
        f"<type>A44</type>{content}</Publication_MarketDocument>"
    )


def acknowledgement(text):
    space = "urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0"
    return (
        f'<Acknowledgement_MarketDocument xmlns="{space}"><Reason><code>999</code>'
        f"<text>{text}</text></Reason></Acknowledgement_MarketDocument>"
    )


class Services(ThreadingHTTPServer):
    """`instead` replaces any answer: a status, body and headers, or a function of the socket."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.truth, self.now_s, self.instead, self.asked = {}, 0, None, []
        self.most_rates = 1500
        self.homes = ["home-1"]
        threading.Thread(target=self.serve_forever, args=(0.002,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client may hang up."""

    def toml(self, source, tariff="", more=""):
        url = f"http://127.0.0.1:{self.server_port}/{source}"
        return f'[tariff]\n{tariff}\n{KEYS[source]}\nsource = "{source}"\nurl = "{url}"\n{more}\n'

    def between(self, first_s, end_s):
        return {start: price for start, price in self.truth.items() if first_s <= start < end_s}

    def energy_charts(self, query, _):
        if query["bzn"] != "DE-LU":
            return 400, "invalid bidding zone"
        if not (prices := self.between(midnight(query["start"]), midnight(query["end"], 1))):
            return 404, "no content available"
        return 200, {
            "license_info": CC_BY,
            "unix_seconds": list(prices),
            "price": [round(1000 * price, 2) for price in prices.values()],
            "unit": "EUR / MWh",
            "deprecated": False,
        }

    def entsoe(self, query, _):
        if query["securityToken"] != TOKEN:
            return 401, acknowledgement("Unauthorized. Missing or invalid security token.")
        assert query["documentType"] == "A44"
        assert query["in_Domain"] == query["out_Domain"] == GERMANY
        first_s, end_s = (
            int(datetime.strptime(query[key] + "Z", "%Y%m%d%H%M%z").timestamp())
            for key in ("periodStart", "periodEnd")
        )
        if not (prices := self.between(first_s, end_s)):
            return 200, acknowledgement("No matching data found for Data item ENERGY_PRICES")
        span, values = (min(prices), max(prices) + 900, 15), list(prices.values())
        points = {
            n + 1: round(1000 * price, 2)
            for n, price in enumerate(values)
            if not n or price != values[n - 1]
        }
        early = series(period(*span, {1: 777}), auction=2)
        return 200, publication(early + series(period(*span, points)) + early)

    def nordpool(self, query, _):
        assert query["market"] == "DayAhead"
        if not (prices := self.between(midnight(query["date"]), midnight(query["date"], 1))):
            return 204, ""
        entries = [
            {
                "deliveryStart": utc(start),
                "deliveryEnd": utc(start + 900),
                "entryPerArea": {query["deliveryArea"]: round(1000 * price, 2)},
            }
            for start, price in prices.items()
        ]
        return 200, {"multiAreaEntries": entries, "currency": query["currency"]}

    def octopus(self, query, request):
        tariff = "AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C"
        if urlsplit(request.path).path != f"/octopus/products/{tariff}/standard-unit-rates/":
            return 404, {"detail": "Not found."}
        span = (datetime.fromisoformat(query[k]).timestamp() for k in ("period_from", "period_to"))
        rates = [
            {
                "value_exc_vat": round(100 * price / 1.05, 4),
                "value_inc_vat": round(100 * price, 4),
                "valid_from": utc(start),
                "valid_to": utc(start + 1800),
                "payment_method": None,
            }
            for start, price in reversed(self.between(*span).items())
            if start % 1800 == 0
        ]
        size = min(int(query.get("page_size", 100)), self.most_rates)
        end = size * (page := int(query.get("page", 1)))
        following = f"http://127.0.0.1:{self.server_port}/?page={page + 1}"
        following = following if end < len(rates) else None
        return 200, {"count": len(rates), "next": following, "results": rates[end - size : end]}

    def tibber(self, _, request):
        asked = json.loads(request.rfile.read(int(request.headers["Content-Length"])))["query"]
        if request.headers["Authorization"] != f"Bearer {TOKEN}":
            return 200, {"errors": [{"message": "invalid token"}], "data": None}
        assert asked.count("{") == asked.count("}")
        assert re.search(r"priceInfo(Range)?\(resolution: QUARTER_HOURLY", asked)
        today = datetime.fromtimestamp(self.now_s, BERLIN).date()

        def entries(first, end):
            return [
                {
                    "startsAt": datetime.fromtimestamp(start, BERLIN).isoformat(
                        "T", "milliseconds"
                    ),
                    "total": price,
                    "currency": "EUR",
                }
                for start, price in self.between(
                    midnight(today, first), midnight(today, end)
                ).items()
            ]

        if "priceInfoRange" in asked:
            contract = {"priceInfoRange": {"nodes": entries(-7, 0)}}
        else:
            contract = {"priceInfo": {"today": entries(0, 1), "tomorrow": entries(1, 2)}}
        homes = [{"id": "sold", "currentSubscription": None}]
        homes += [{"id": name, "currentSubscription": contract} for name in self.homes]
        return 200, {"data": {"viewer": {"homes": homes}}}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, server = urlsplit(self.path), self.server
        server.asked.append((server.now_s, self.path))
        if server.instead:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if callable(server.instead):
            return server.instead(self.connection)
        service = getattr(server, url.path.split("/")[1].replace("-", "_"))
        status, body, *headers = server.instead or service(dict(parse_qsl(url.query)), self)
        if not isinstance(body, bytes):
            body = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(*headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass
