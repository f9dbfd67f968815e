"""With every board on fallback nobody is in control, so the fallbacks alone must fit the limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site.config import Config, LimitSettings
from lowtide_aggregator.site.invitation import MAX_DEPTH, Invitation
from lowtide_aggregator.site.roster import EnrolledBoard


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
        added = f" + {self.base_key} {base} = {total}" if self.base_key else ""
        return (
            f"{self.place}, {fallback} of fallback on {self.boards} "
            f"board{'' if self.boards == 1 else 's'}{added}, "
            f"{'within' if self.fits else 'above'} {self.limit_key} = {limit}"
        )


def sums(config: Config, chargers: Sequence[Charger]) -> list[Sum]:
    drawing = [each for each in chargers if each.fallback_a]
    found = _under_limit(config.limit, drawing)
    return found + _under_budget(config.parent, drawing) if config.parent else found


def _under_budget(parent: Invitation, drawing: Sequence[Charger]) -> list[Sum]:
    budget_kw = parent.fallback_w / 1000
    places = {0: ("in total", budget_kw)}
    for phase in (1, 2, 3) if parent.phases else ():
        share = (phase in parent.phases) / len(parent.phases)
        places[phase] = (f"on phase {phase}", budget_kw * share)
    found = []
    for index, (place, most_kw) in places.items():
        kw = [each.fallback_w * each.shares[index] / 1000 for each in drawing if each.shares[index]]
        found.append(Sum(place, "kW", len(kw), sum(kw), "", 0, "the parent's budget", most_kw))
    return found


def _under_limit(limit: LimitSettings, drawing: Sequence[Charger]) -> list[Sum]:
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
    if not excess.base_key:
        return InputError(
            f"{where} [parent]: the fallbacks do not fit: {excess}: flash boards with a lower "
            "fallback, or join with an invitation that has a larger --fallback-kw"
        )
    return InputError(
        f"{where} [limit]: the fallbacks do not fit: {excess}: flash boards with a lower fallback, "
        f"forget boards that are gone, or correct {excess.limit_key} or {excess.base_key}"
    )


def check_sites(where: Path, config: Config, boards: Sequence[EnrolledBoard]) -> None:
    """Refuse sites below this one that were invited on terms that no longer hold."""
    for board in (each for each in boards if each.charger.is_site):
        if config.parent and config.parent.depth == MAX_DEPTH:
            raise InputError(
                f"{where} [parent]: with {board.name} below it, the tree has more than "
                f"{MAX_DEPTH + 1} levels: join higher up, or forget {board.name}"
            )
        if config.counts_phases and not board.settings.get("by_phase"):
            raise InputError(
                f"{where}: phases have a limit now, and site {board.name} does not keep to one: "
                "invite it again, and have it join with the new file"
            )
