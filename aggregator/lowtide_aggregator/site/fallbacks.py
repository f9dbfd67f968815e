"""With every board on fallback nobody is in control, so the fallbacks alone must fit the limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site.config import LimitSettings


@dataclass(frozen=True)
class Sum:
    place: str
    unit: str
    boards: int
    fallback: float
    base_key: str
    base: float
    limit_key: str
    limit: float

    @property
    def fits(self) -> bool:
        return round(self.fallback + self.base - self.limit, 6) <= 0

    def __str__(self) -> str:
        fallback, base, total, limit = (
            f"{value:.10g} {self.unit}"
            for value in (self.fallback, self.base, self.fallback + self.base, self.limit)
        )
        return (
            f"{self.place}, {fallback} of fallback on {self.boards} "
            f"board{'' if self.boards == 1 else 's'} + {self.base_key} {base} = {total}, "
            f"{'within' if self.fits else 'above'} {self.limit_key} = {limit}"
        )


def sums(limit: LimitSettings, chargers: Sequence[Charger]) -> list[Sum]:
    drawing = [each for each in chargers if each.fallback_a]
    found = []
    if limit.kw is not None:
        kw = sum(each.fallback_w for each in drawing) / 1000
        base = ("base_peak_kw", limit.base_peak_kw)
        found.append(Sum("in total", "kW", len(drawing), kw, *base, "kw", limit.kw))
    if limit.phase_a is not None:
        base = ("base_peak_a", limit.base_peak_a)
        for phase in (1, 2, 3):
            amps = [each.fallback_a for each in drawing if phase in each.phases]
            place = f"on phase {phase}"
            found.append(Sum(place, "A", len(amps), sum(amps), *base, "phase_a", limit.phase_a))
    return found


def refusal(where: Path, excess: Sum) -> InputError:
    return InputError(
        f"{where} [limit]: the fallbacks do not fit: {excess}: flash boards with a lower fallback, "
        f"forget boards that are gone, or correct {excess.limit_key} or {excess.base_key}"
    )
