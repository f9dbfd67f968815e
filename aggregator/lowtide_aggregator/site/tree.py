"""Enrolling a site at its parent, and taking the parent's invitation in. See docs/tree.md."""

import math
from pathlib import Path

from lowtide_aggregator import files
from lowtide_aggregator.control.ratings import Charger, watts_per_amp
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.site import config, grids, invitation
from lowtide_aggregator.site.changes import Site
from lowtide_aggregator.site.invitation import MAX_DEPTH, Invitation

MAX_KW = 200_000  # Thresholds end at 536 MW of total load.
_SECTION = """
[parent]
# This site is below another, on the terms in parent.json. Remove the section to run alone.
"""


def invite(
    site: Site,
    name: str,
    max_kw: float,
    fallback_kw: float,
    phases: tuple[int, ...],
    out: Path,
    circuit: str | None = None,
) -> Charger:
    """Enrol a site below `site`, rounded up to whole amps, and write its invitation to `out`.

    With no `circuit`, a site that is invited again stays where it is.
    """
    settings = site.config
    depth = settings.parent.depth + 1 if settings.parent else 1
    if depth > MAX_DEPTH:
        raise InputError(f"a tree has at most {MAX_DEPTH + 1} levels: invite {name} higher up")
    if not 1 <= max_kw <= MAX_KW:
        raise InputError(f"--max-kw is {max_kw:g}: give 1 to {MAX_KW}")
    if not 0 <= fallback_kw <= max_kw:
        raise InputError(f"--fallback-kw is {fallback_kw:g}: give 0 to {max_kw:g}")
    if out.exists() or not out.parent.is_dir():
        raise InputError(f"{out} exists, or its folder does not: give --out a new file")
    neutral = grids.has_neutral(settings.site.grid)
    step_w = watts_per_amp(len(phases), settings.site.volts, neutral)
    max_a, fallback_a = (math.ceil(round(kw * 1000) / step_w) for kw in (max_kw, fallback_kw))
    old = site.board(name)
    if circuit is None:
        circuit = old.charger.circuit if old else ""
    charger = Charger(
        name, max_a, fallback_a, phases, settings.site.volts,
        priority=old.charger.priority if old else 0, is_site=True, circuit=circuit, neutral=neutral,
    )  # fmt: skip
    if old and old.charger.is_site and not _covers(charger, old.charger):
        raise InputError(
            f"{name} may still use its budget of {old.charger.fallback_w / 1000:g} kW: to lower it "
            f"or move it, stop that site's gateway, forget {name} here, and invite it again"
        )
    host = site.broker_host()
    by_phase = settings.counts_phases_on(circuit)
    board = site.enrol(charger, settings={"by_phase": by_phase})
    terms = Invitation(
        name=name, password=board.password, host=host, port=settings.broker.port,
        ca_pem=site.ca_pem, slot_s=settings.site.slot_s, depth=depth, fallback_w=charger.fallback_w,
        phases=tuple(sorted(phases)) if by_phase else (), grid=settings.site.grid,
    )  # fmt: skip
    invitation.save(out, terms)
    return charger


def join(folder: Path, source: Path) -> Site:
    """Put the site in `folder` below the parent that wrote `source`, or change nothing."""
    folder, terms = Site.find(folder), invitation.load(source)
    path = folder / "site.toml"
    joined = Site(folder, config.load(path, terms))
    if terms.ca_pem == joined.ca_pem:
        raise InputError(f"{source} comes from this site itself: take it to the site below")
    joined.check_fallbacks()
    with files.locked(folder):
        invitation.save(folder / invitation.STORED, terms)
        if "parent" not in files.read_toml(path):
            files.write(path, files.read_text(path).rstrip() + "\n" + _SECTION)
    return joined


def _covers(new: Charger, old: Charger) -> bool:
    return all(
        round(new.fallback_w * share - old.fallback_w * before, 6) >= 0
        for share, before in zip(new.shares, old.shares, strict=True)
    )
