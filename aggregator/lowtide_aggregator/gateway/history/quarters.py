"""The site's energy in each quarter hour, with the prices that held then."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields

from lowtide_aggregator.control.tariff import Quote
from lowtide_aggregator.gateway.history.database import Change, Database
from lowtide_common.auto import STEP_S

ESTIMATE_S = 7 * 86400  # So long, a published price may still replace an estimate.
LONGEST_GAP_S = 31 * 86400
_HELD = 100 * 86400 // STEP_S  # By count, so that a wrong clock drops nothing recent.


@dataclass(slots=True)
class Quarter:
    """A row of `quarters`. Surplus is what the site would export without the cars."""

    unix_s: int
    currency: str
    buy: float | None = None
    sell: float = 0
    published: bool = False
    metered_s: float = 0
    import_wh: float = 0
    export_wh: float = 0
    surplus_wh: float = 0
    cars_wh: float = 0
    cars_surplus_wh: float = 0
    late_wh: float = 0  # The part of `cars_wh` whose time is a guess.
    at_once_surplus_wh: float = 0  # What the compared sessions would have taken of the surplus.
    compared: int = 0  # Sessions that ended here, and were compared with charging at once.
    saving: float = 0

    @property
    def is_estimated(self) -> bool:
        has_energy = self.import_wh or self.export_wh or self.cars_wh
        return bool(self.late_wh or (has_energy and not self.published))

    def set_prices(self, buy: float, sell: float, published: bool) -> None:
        self.buy, self.sell, self.published = buy, sell, published

    def meter(self, seconds: float, base_w: float, ev_w: float) -> None:
        hours, surplus_w = seconds / 3600, max(-base_w, 0)
        self.metered_s += seconds
        self.import_wh += max(base_w + ev_w, 0) * hours
        self.export_wh += max(-base_w - ev_w, 0) * hours
        self.surplus_wh += surplus_w * hours
        self.cars_surplus_wh += min(surplus_w, ev_w) * hours

    def charge(self, energy_wh: float, is_late: bool = False) -> None:
        self.cars_wh += energy_wh
        self.late_wh += energy_wh * is_late

    def site_cost(self) -> float:
        return self._cost(self.import_wh, -self.export_wh)

    def cars_cost(self, energy_wh: float) -> float:
        """Of a part of `cars_wh`. The cars share the surplus by their energy."""
        share = min(self.cars_surplus_wh / self.cars_wh, 1) if self.cars_wh else 0
        return self._cost(energy_wh * (1 - share), energy_wh * share)

    def charge_at_once(self, power_w: float, seconds: float) -> float:
        """What it would have cost. The surplus that it would have used is then spoken for."""
        energy_wh = power_w * seconds / 3600
        offered_wh = self.surplus_wh * min(seconds / self.metered_s, 1) if self.metered_s else 0
        surplus_wh = min(energy_wh, offered_wh, self.surplus_wh - self.at_once_surplus_wh)
        self.at_once_surplus_wh += surplus_wh
        return self._cost(energy_wh - surplus_wh, surplus_wh)

    def note_saving(self, saving: float) -> None:
        self.compared += 1
        self.saving += saving

    def _cost(self, bought_wh: float, unsold_wh: float) -> float:
        assert self.buy is not None
        return (bought_wh * self.buy + unsold_wh * self.sell) / 1000


class Quarters:
    """Once a quarter hour is over and published, no change of the tariff moves its prices."""

    def __init__(self, database: Database, quote: Quote, currency: str) -> None:
        self.currency, self._quote = currency, quote
        query = "SELECT * FROM quarters WHERE currency = ? ORDER BY unix_s DESC LIMIT ?"
        rows = database.read(query, [currency, _HELD])
        self._held = {row[0]: Quarter(*row) for row in reversed(rows)}
        self._estimates = {start_s for start_s, each in self._held.items() if not each.published}
        self._latest_s: int | None = rows[0][0] if rows else None
        self._unsaved: dict[int, Quarter] = {}

    def get(self, start_s: int) -> Quarter | None:
        return self._held.get(start_s)

    def between(self, first_s: int, last_s: int) -> list[Quarter]:
        return [each for s in range(first_s, last_s + 1, STEP_S) if (each := self._held.get(s))]

    def to_change(self, start_s: int) -> Quarter:
        if start_s not in self._held:
            self._held[start_s] = Quarter(start_s, self.currency)
            self._estimates.add(start_s)
            if len(self._held) > _HELD:
                del self._held[next(iter(self._held))]
        self._unsaved[start_s] = self._held[start_s]
        return self._held[start_s]

    def price(self, current_s: int) -> bool:
        """Price all up to the quarter hour that starts then. True if any price is new."""
        # An outage needs its prices too: cars charge through it, and report that later.
        latest_s = min(max(self._latest_s or current_s, current_s - LONGEST_GAP_S), current_s)
        for start_s in range(latest_s + STEP_S, current_s, STEP_S):
            self.to_change(start_s)
        self._latest_s = current_s
        self.to_change(current_s)
        recent = range(current_s - LONGEST_GAP_S, current_s + 1)
        starts_s = {current_s, *(s for s in self._estimates if s in recent and s in self._held)}
        first_s, changed = min(starts_s), False
        if prices := self._quote(first_s, (current_s - first_s) // STEP_S + 1):
            for start_s in starts_s:
                buy, sell, published = (each.item((start_s - first_s) // STEP_S) for each in prices)
                held = self._held[start_s]
                is_news = (buy, sell, True) != (held.buy, held.sell, held.published)
                if held.buy is None or (published and is_news):
                    self.to_change(start_s).set_prices(buy, sell, bool(published))
                    changed = True
        self._estimates = {
            s for s in starts_s if not self._held[s].published and s > current_s - ESTIMATE_S
        }
        return changed

    def change(self) -> Change:
        unsaved, self._unsaved = self._unsaved, {}
        marks = ", ".join("?" * len(fields(Quarter)))
        return f"REPLACE INTO quarters VALUES ({marks})", [*map(astuple, unsaved.values())]


def start_of(unix_s: float) -> int:
    return int(unix_s // STEP_S) * STEP_S


def split(from_s: float, until_s: float) -> Iterator[tuple[int, float]]:
    """The start of each quarter hour that a span touches, and the seconds that it has there."""
    while from_s < until_s:
        start_s = start_of(from_s)
        yield start_s, min(start_s + STEP_S, until_s) - from_s
        from_s = start_s + STEP_S
