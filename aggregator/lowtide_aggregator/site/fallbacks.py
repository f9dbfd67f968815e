"""With every board on fallback nobody is in control, so the fallbacks alone must fit the limit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import grids
from lowtide_aggregator.site.circuits import Level
from lowtide_aggregator.site.config import Config
from lowtide_aggregator.site.invitation import MAX_DEPTH, Invitation
from lowtide_aggregator.site.roster import EnrolledBoard


@dataclass(frozen=True)
class Sum:
    table: str
    place: str
    unit: str
    boards: int
    fallback: float
    limit_key: str
    limit: float
    base_key: str = ""
    base: float = 0
    is_assumed: bool = False  # Nobody has stated the base peak.

    @property
    def fits(self) -> bool:
        return round(self.fallback + self.base - self.limit, 6) <= 0

    @property
    def as_stated(self) -> "Sum":
        return replace(self, base=0, is_assumed=False) if self.is_assumed else self

    def __str__(self) -> str:
        fallback, base, total, limit = (
            f"{value:.10g} {self.unit}"
            for value in (self.fallback, self.base, self.fallback + self.base, self.limit)
        )
        assumed = " (assumed)" if self.is_assumed else ""
        added = f" + {self.base_key} {base}{assumed} = {total}" if self.base_key else ""
        return (
            f"{self.place}, {fallback} of fallback on {self.boards} "
            f"board{'' if self.boards == 1 else 's'}{added}, "
            f"{'within' if self.fits else 'above'} {self.limit_key} = {limit}"
        )


def sums(config: Config, chargers: Sequence[Charger]) -> list[Sum]:
    """The same places in the same order, whatever the chargers."""
    below: dict[str, list[Charger]] = defaultdict(list)
    for charger in (each for each in chargers if each.fallback_a):
        for name in ("", *config.chain(charger.circuit)):
            below[name].append(charger)
    phases = grids.phases(config.site.grid)
    found = [s for level in config.levels for s in _under_limit(level, phases, below[level.name])]
    if config.parent:
        found += _under_budget(config, config.parent, below[""])
    return found


def under_cap(config: Config, chargers: Sequence[Charger]) -> Sum | None:
    """The cap is on the chargers alone, and a board that is out of touch cannot hear of it."""
    if (cap_kw := config.limit.chargers_cap_kw) is None:
        return None
    kw = [each.fallback_w / 1000 for each in chargers if each.fallback_a]
    return Sum("[limit]", "chargers alone", "kW", len(kw), sum(kw), "chargers_cap_kw", cap_kw)


def cap_warning(excess: Sum) -> str:
    return (
        f"{excess.table}: boards that are out of touch would break the cap: {excess}: "
        f"take {excess.fallback - excess.limit:.10g} kW off the fallbacks, "
        "such as with `lowtide update SITE NAME --fallback-a 0`"
    )


def check_change(
    where: Path, config: Config, before: Sequence[Charger], after: Sequence[Charger]
) -> None:
    for was, each in zip(sums(config, before), sums(config, after), strict=True):
        # Under a limit that was lowered, boards can only be put right one at a time.
        if not each.fits and each.fallback > was.fallback:
            raise refusal(where, each)


def _under_budget(config: Config, parent: Invitation, drawing: Sequence[Charger]) -> Iterator[Sum]:
    site = config.site
    as_counted = Charger(
        parent.name, phases=parent.phases, volts=site.volts, neutral=grids.has_neutral(site.grid)
    )
    for index, share in enumerate(as_counted.shares if parent.phases else (1.0,)):
        place = f"on phase {index}" if index else "in total"
        kw = [each.fallback_w * each.shares[index] / 1000 for each in drawing if each.shares[index]]
        most_kw = parent.fallback_w * share / 1000
        yield Sum("[parent]", place, "kW", len(kw), sum(kw), "the parent's budget", most_kw)


def _under_limit(level: Level, phases: Sequence[int], drawing: Sequence[Charger]) -> Iterator[Sum]:
    limit, of = level.limit, f" of circuit {level.name}" if level.name else ""
    if limit.kw is not None:
        kw = sum(each.fallback_w for each in drawing) / 1000
        place = f"on circuit {level.name}" if level.name else "in total"
        base = ("base_peak_kw", level.base_peak_kw, level.base_peak_kw != (limit.base_peak_kw or 0))
        yield Sum(level.table, place, "kW", len(drawing), kw, "kw", limit.kw, *base)
    if limit.phase_a is not None:
        base = ("base_peak_a", level.base_peak_a, level.base_peak_a != (limit.base_peak_a or 0))
        for phase in phases:
            amps = [each.fallback_a for each in drawing if phase in each.phases]
            place = f"on phase {phase}{of}"
            yield Sum(
                level.table, place, "A", len(amps), sum(amps), "phase_a", limit.phase_a, *base
            )


def refusal(where: Path, excess: Sum) -> InputError:
    return InputError(f"{where} {excess.table}: the fallbacks do not fit: {_with_cure(excess)}")


def warning(excess: Sum) -> str:
    return f"{excess.table}: the fallbacks may not fit: {_with_cure(excess)}"


def _with_cure(excess: Sum) -> str:
    if not excess.base_key:
        cure = "or join with an invitation that has a larger --fallback-kw"
    elif excess.is_assumed and excess.as_stated.fits:
        cure = (
            f"or set {excess.base_key} to the most that is drawn there without the chargers, "
            "which is otherwise taken as half of the limit"
        )
    else:
        cure = f"forget boards that are gone, or correct {excess.limit_key} or {excess.base_key}"
    return f"{excess}: flash boards with a lower fallback, {cure}"


def check_sites(where: Path, config: Config, boards: Sequence[EnrolledBoard]) -> None:
    """Refuse sites below this one that were invited on terms that no longer hold."""
    for board in (each for each in boards if each.charger.is_site):
        if config.parent and config.parent.depth == MAX_DEPTH:
            raise InputError(
                f"{where} [parent]: with {board.name} below it, the tree has more than "
                f"{MAX_DEPTH + 1} levels: join higher up, or forget {board.name}"
            )
        if config.counts_phases_on(board.charger.circuit) and not board.settings.get("by_phase"):
            circuit = f" with --circuit {board.charger.circuit}" if board.charger.circuit else ""
            raise InputError(
                f"{where}: phases have a limit now, and site {board.name} does not keep to one: "
                f"invite it again{circuit}, and have it join with the new file"
            )
