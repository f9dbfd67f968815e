"""Column titles: the usual names for each role, and the unit or zone that a title states."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

from lowtide_hil.study.inputs.hints import fixed_offset, unit_named

DATE = "date|day|datum|dato|fecha"
CLOCK = "time|timeofday|clock|zeit|uhrzeit|tid|klokkeslett|tijd|heure|hora"
WHEN = f"(?:{DATE}|{CLOCK}|dateandtime|datetime|timestamp|zeitpunkt|zeitstempel|tidspunkt|at|on)"
SESSION = "(?:session|charge|charging|transaction|lade)?"
PERIOD = "(?:interval|period|slot|reading|settlement|measurement)?"
START = "(?:start|started|starting|begin|beginn|beginning|from|von|fra|debut)"
END = "(?:end|ended|ending|stop|stopped|to|ende|bis|til|slutt|fin)"
ID = "(?:id|name|number|no|nr|serial)?"
PRICE = "price|preis|pris|prijs|prix|precio"

ENDS_INTERVAL = f"{PERIOD}{END}{WHEN}?"
# Patterns for titles without their spaces, unit and zone. An earlier pattern wins.
NAMES = {
    "time": (
        f"{PERIOD}{START}{WHEN}?",
        f"{PERIOD}{WHEN}|ts|dateheure|horodate",
        ENDS_INTERVAL,
        "hour|hourofday|hr",
    ),
    "load": (
        "|base|baseload",
        "(?:net|total|active|real|mean|avg|average|site|grid)*"
        "(?:load|demand|power|consumption|usage|energy|value|import|reading|p"
        "|last|leistung|verbrauch|wert|forbruk|effekt|verbruik|puissance|consommation)",
    ),
    "charger": (
        f"charger{ID}",
        f"evse{ID}",
        f"(?:charge|charging)(?:point|box){ID}|cp{ID}|ladepunkt{ID}|laadpunt{ID}|lader",
        f"(?:parking)?space{ID}",
        f"(?:charging|lade)?station{ID}|wallbox{ID}|borne",
        f"shared{ID}",
        f"(?:user|driver|vehicle|car|ev){ID}",
    ),
    "connector": (f"(?:connector|port|socket|outlet){ID}",),
    "arrival": (
        f"(?:arrival|arrive|arrived|ankunft|ankomst){WHEN}?",
        f"{START}?(?:plugin|pluggedin){WHEN}?|connection{START}{WHEN}?",
        f"{SESSION}{START}{WHEN}?|{WHEN}{START}",
        f"(?:connect|connected|connection){WHEN}?",  # Beside a start, this is a duration.
    ),
    "departure": (
        f"(?:departure|depart|departed|abfahrt|avreise){WHEN}?",
        f"{END}?(?:plugout|pluggedout|unplug|unplugged|disconnect(?:ed|ion)?){WHEN}?"
        f"|connection{END}{WHEN}?",
        f"{SESSION}{END}{WHEN}?|{WHEN}{END}",
    ),
    "energy": (
        "",
        "(?:energy)?(?:delivered|charged|consumed)(?:energy)?",
        f"(?:total)?{SESSION}(?:energy|energie|energi|consumption|usage|volume|el|verbrauch"
        "|forbruk|verbruik)|total",
    ),
    "power": (
        "(?:max|maximum|rated)(?:charge|charging)?(?:power)?|charger(?:max)?power",
        "|power|charger|chargingpower|peakpower|ladeleistung",
    ),
    "price-time": (
        f"(?:{PERIOD}|valid|delivery){START}{WHEN}?|{WHEN}{START}|startsat",
        f"{PERIOD}{WHEN}|ts|dateheure|horodate|hour",
        ENDS_INTERVAL,
    ),
    "price": (PRICE, f".*(?:{PRICE}).*", "value|wert|rate|tariff?|cost|spot"),
    "unit": ("unit|einheit|enhet",),
    "priority": ("priority|prio",),
    "date": (DATE,),
    "zone": ("timezone|tz",),
}
UNIT = re.compile(r"(?i:kwh)|(?:kW|MW|Wh)h?(?![a-z])|(?<![A-Za-z])(?i:[km]?wh?)(?![A-Za-z])|Kw\b")
PER_ENERGY = re.compile(r"(?i)(?:/|per|eur|ct)[ _\d]*[km]wh")
ZONE = re.compile(r"(?i)(?:utc|gmt)(?: ?[+-](?:1[0-4]|0?\d)(?::?[0-5]\d)?)?")
FILLER = re.compile(r"\b(?:local|[cew]es?t|[ecmp][sd]t|aest|bst)\b")


@dataclass(frozen=True)
class Title:
    text: str
    key: str
    unit: str | None
    zone: tzinfo | None
    below: str = ""  # Its cell in a row of units.

    def matches(self, pattern: str) -> bool:
        # A title that is only a unit has an empty key. So has an empty title.
        return bool((self.key or self.unit) and re.fullmatch(pattern, self.key))


def read_title(text: str) -> Title:
    plain = unicodedata.normalize("NFKD", text[:200])
    plain = re.sub(r"(?i)wh ?/ ?h\b", "W", plain)
    units = {unit_named(each) for each in UNIT.findall(plain)}
    zone = ZONE.search(plain)
    words = ZONE.sub(" ", UNIT.sub(" ", plain)).lower().replace("_", " ")
    if units:
        words = re.sub(r"\bin\W*$", "", words)  # As in "Energy in kWh".
    key = "".join(filter(str.isalnum, FILLER.sub("", words)))
    unit = units.pop() if len(units) == 1 else None
    return Title(text, key, unit, fixed_offset(zone[0]) if zone else None)


def split_date_and_clock(titles: Sequence[Title], found: list[int]) -> list[int] | None:
    """The two columns in the order date, clock, if that is what they are."""
    dates = [n for n in found if re.search(DATE, titles[n].key)]
    clocks = [n for n in found if re.search(CLOCK, titles[n].key) and n not in dates]
    return dates + clocks if len(found) == 2 and len(dates) == len(clocks) == 1 else None
