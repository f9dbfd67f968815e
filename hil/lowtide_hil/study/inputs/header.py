"""Which columns of a header play which role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lowtide_hil.study.inputs.hints import ROLE_UNITS, UNITS
from lowtide_hil.study.inputs.source import MAX_COLUMNS, quoted
from lowtide_hil.study.inputs.titles import (
    NAMES,
    PER_ENERGY,
    Title,
    read_title,
    split_date_and_clock,
)

TIMES = ("time", "price-time", "arrival", "departure")


@dataclass(frozen=True)
class Layout:
    """The roles in one kind of file."""

    kind: str
    required: tuple[str, ...]
    optional: tuple[str, ...]


@dataclass
class Header:
    line: int
    titles: list[Title]
    # Several columns for one role are its parts, or for `charger`, its stand-ins in order.
    roles: dict[str, list[int]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    recognised: int = 0

    @property
    def listing(self) -> str:
        return ", ".join([quoted(title.text) for title in self.titles if title.text][:30])


def read_header(line: int, cells: list[str], layout: Layout, named: Mapping[str, str]) -> Header:
    header = Header(line, [read_title(cell) for cell in cells[:MAX_COLUMNS]])
    roles = layout.required + layout.optional
    for role in sorted(roles, key=lambda role: role not in named):
        if role in named:
            _take_named(header, role, named[role])
        else:
            _take_usual(header, role, required=role in layout.required)
    return header


def _take_named(header: Header, role: str, name: str) -> None:
    texts = [title.text.casefold() for title in header.titles]
    whole = name.strip().casefold()
    parts = [whole] if whole in texts else [part.strip() for part in whole.split("+")]
    if not all(texts.count(part) == 1 for part in parts):
        header.problems.append(
            f"--column {role}={quoted(name)} must name exactly one of {header.listing}"
        )
        return
    found = [texts.index(part) for part in parts]
    header.recognised += 1
    if role == "charger":
        header.roles["connector"] = found[1:]
        found = found[:1]
    if len(found) > (2 if role in TIMES else 1):
        header.problems.append(f"--column {role}={quoted(name)} joins too many columns: name one")
    header.roles[role] = found


def _take_usual(header: Header, role: str, required: bool) -> None:
    if role in header.roles:
        return
    tiers = _candidates(header, role)
    if not tiers:
        rest = [n for n, title in _free(header).items() if not title.key[:1].isdigit()]
        if role == "load" and "time" in header.roles and len(rest) == 1:
            # Not counted as recognised, or the title row `Date, May` would rival the header.
            header.roles[role] = rest
        elif required:
            header.problems.append(
                f"found no {role} column among {header.listing}: name it with --column {role}=NAME"
            )
        return
    header.recognised += 1
    found = tiers[0]
    if role in ("charger", "connector"):
        # An identifier is unique where a name may not be.
        ranked = [sorted(tier, key=lambda n: "name" in header.titles[n].key) for tier in tiers]
        found = sum(ranked, []) if role == "charger" else ranked[0][:1]
    elif len(found) > 1:
        found = _settle(header.titles, role, found)
        if not found and role not in ("date", "zone", "unit"):
            names = " or ".join(quoted(header.titles[n].text) for n in tiers[0][:10])
            header.problems.append(f"{role} could be {names}: choose with --column {role}=NAME")
    header.roles[role] = found


def _candidates(header: Header, role: str) -> list[list[int]]:
    """Free columns that may play the role, in groups from the likeliest down."""
    units = (None, *(UNITS if role == "price" else ROLE_UNITS.get(role, ())))
    free = {n: title for n, title in _free(header).items() if title.unit in units}
    tiers = [[n for n in free if free[n].matches(pattern)] for pattern in NAMES[role]]
    if role == "load":
        # Beside `export_kwh`, the column `import_kwh` is not the whole load: the user must choose.
        tiers[1] = [n for n in free if free[n].unit or n in tiers[1]]
    if role == "price":
        tiers[1] = [n for n in free if PER_ENERGY.search(free[n].text) or n in tiers[1]]
    if role == "power":
        tiers[1] = [n for n in tiers[1] if free[n].unit or free[n].key != "charger"]
    return [tier for tier in tiers if tier]


def _free(header: Header) -> dict[int, Title]:
    taken = {n for found in header.roles.values() for n in found}
    return {n: title for n, title in enumerate(header.titles) if title.text and n not in taken}


def _settle(titles: Sequence[Title], role: str, found: list[int]) -> list[int]:
    if role not in TIMES:
        return []
    in_utc = [n for n in found if titles[n].zone]
    exact = [
        n for n in found if titles[n].key in (role.removeprefix("price-"), "datetime", "timestamp")
    ]
    return split_date_and_clock(titles, found) or next(
        (each for each in (in_utc, exact) if len(each) == 1), []
    )
