"""One session's energy by the quarter hour, from which its cost follows."""

import json
from dataclasses import dataclass, field
from typing import Any, Self

from lowtide_aggregator.gateway.history.quarters import Quarters, split, start_of


@dataclass(slots=True)
class Tab:
    arrived_unix_s: int
    name: str
    left_unix_s: int | None = None
    power_w: int = 0  # The most that the car was seen to take.
    is_late: bool = False  # The time of some of its energy is a guess.
    pieces_wh: dict[int, float] = field(default_factory=dict)  # By the quarter hour's start.

    @classmethod
    def restored(cls, arrived_unix_s: int, name: str, left_unix_s: int | None, text: str) -> Self:
        power_w, is_late, pieces_wh = json.loads(text)
        return cls(arrived_unix_s, name, left_unix_s, power_w, is_late, dict(pieces_wh))

    @property
    def energy_wh(self) -> int:
        return round(sum(self.pieces_wh.values()))

    def add(self, start_s: int, energy_wh: float, is_late: bool = False) -> None:
        if energy_wh:
            self.pieces_wh[start_s] = self.pieces_wh.get(start_s, 0) + energy_wh
            self.is_late |= is_late

    def note_power(self, power_w: int) -> None:
        self.power_w = max(self.power_w, power_w)

    def leave(self, unix_s: int) -> None:
        self.left_unix_s = unix_s

    def cost(self, quarters: Quarters) -> tuple[float | None, bool]:
        """None if any of its energy has no price, and whether all prices are published."""
        cost, published = 0.0, True
        for start_s, energy_wh in self.pieces_wh.items():
            if not (quarter := quarters.get(start_s)) or quarter.buy is None:
                return None, False
            cost += quarter.cars_cost(energy_wh)
            published &= bool(quarter.published)
        return cost, published

    def compare(self, quarters: Quarters) -> None:
        """Note the saving against charging at once, if both costs are known and not estimated."""
        assert self.left_unix_s is not None
        cost, published = self.cost(quarters)
        stay_s, energy_ws = self.left_unix_s - self.arrived_unix_s, 3600 * self.energy_wh
        if cost is None or not published or self.is_late or stay_s <= 0 or not energy_ws:
            return
        power_w = max(self.power_w, energy_ws / stay_s)
        spans = dict(split(self.arrived_unix_s, self.arrived_unix_s + energy_ws / power_w))
        if all((quarter := quarters.get(start_s)) and quarter.published for start_s in spans):
            at_once = sum(quarters.to_change(s).charge_at_once(power_w, spans[s]) for s in spans)
            quarters.to_change(start_of(self.left_unix_s)).note_saving(at_once - cost)

    def row(self, quarters: Quarters, is_settled: bool = False) -> tuple[Any, ...]:
        """For `costs`. The pieces are kept only while the cost may change."""
        cost, published = self.cost(quarters)
        kept = None if is_settled else [self.power_w, self.is_late, [*self.pieces_wh.items()]]
        return (
            self.arrived_unix_s, self.name, self.energy_wh, cost, quarters.currency,
            self.is_late or not published, kept and json.dumps(kept, separators=(",", ":")),
        )  # fmt: skip
