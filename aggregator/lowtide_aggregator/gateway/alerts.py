"""What the operator needs to know, each with its cure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from lowtide_aggregator.control.arrays import Mask
from lowtide_aggregator.control.circuits import PLACES, SITE
from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.timing import METER_S
from lowtide_aggregator.gateway.history.database import Database
from lowtide_aggregator.gateway.view import OFFLINE, Alert, Seats
from lowtide_common import messages

_START_S = 45  # Boards take this long to find a gateway that has just started.
_NAMES = 8

_METER = {
    "silent": ("The meter is silent", "Check its power and its link; it must report every 10 s."),
    "frozen": ("The meter is frozen", "Restart it, and whatever passes its readings on."),
    "reversed": (
        "The meter reads backwards",
        "Turn its clamps round, or change `reversed` under [meter] in site.toml, and restart.",
    ),
    "implausible": (
        "The meter's readings are implausible",
        "Check `unit` under [meter] in site.toml, and restart.",
    ),
}


def about_supply(
    coordinator: Coordinator, complaints: Mapping[str, str], now_s: float
) -> Iterator[Alert]:
    supply = coordinator.supply
    if SITE not in supply.points:
        yield Alert(
            "no_meter",
            "No meter is configured, so the chargers share the limit as a fixed budget.",
            "Add a [meter] table to site.toml to follow the site's real load.",
        )
    by_kind: dict[str, list[Alert]] = defaultdict(list)
    for circuit in supply.points:
        name = supply.circuits.names[circuit]
        for alert in _about_meter(coordinator, circuit, complaints.get(name, ""), now_s):
            text = f"Circuit {name}: {alert.text}" if name else alert.text
            by_kind[alert.kind].append(replace(alert, text=text))
    for same in by_kind.values():
        yield replace(same[0], text=_listed([each.text for each in same], " "))
    if now_s > _START_S and (budget_w := coordinator.alone_w(now_s)) is not None:
        yield Alert(
            "parent_lost",
            f"The parent is out of touch, so the site keeps to {budget_w} W.",
            "Check the bridge in Mosquitto's log, and the parent's gateway.",
        )


def _about_meter(
    coordinator: Coordinator, circuit: int, complaint: str, now_s: float
) -> Iterator[Alert]:
    supply, layout = coordinator.supply, coordinator.roster.layout
    point, limit_w = supply.points[circuit], supply.limit_w(now_s)[circuit]
    if fault := point.fault(now_s):
        text, cure = _METER[fault]
        cause = complaint if fault == "silent" else point.evidence
        text += f" ({cause})" if cause else ""
        if fault != "silent" or now_s > METER_S:
            yield Alert(f"meter_{fault}", f"{text}. Cars get no more than their fallback.", cure)
        return
    if point.plausibility.is_masked:
        yield Alert(
            "meter_masked",
            "The meter does not show cars starting, so they are counted on top of its readings.",
            "With a home battery, all is well. Otherwise check `includes_chargers` in site.toml.",
        )
    over = np.flatnonzero(point.base.peak_w > limit_w)
    if len(over):
        places = " and ".join(PLACES[each] for each in over)
        yield Alert(
            "overload",
            f"Load that lowtide does not control has been over the limit on {places}.",
            "Switch other loads off. Without a meter per phase, all load counts on each phase.",
        )
    elif (point.base.peak_w + layout.load_w(layout.fallback_w)[circuit] > limit_w + 1)[
        limit_w == supply.circuits.limit_w[circuit]
    ].any():
        yield Alert(
            "fallbacks_too_high",
            "If the gateway stopped now, the fallbacks and the base load would pass the limit.",
            "Flash boards with a lower --fallback-a.",
        )


def about_wiring(coordinator: Coordinator) -> Iterator[Alert]:
    survey, chargers = coordinator.monitor.survey, coordinator.roster.chargers
    texts, cures = [], []
    for seat in survey.misenrolled():
        charger, (phases, circuit) = chargers[seat], survey.found[seat]
        if phases != charger.phases:
            texts.append(f"{charger.name} is on {_lines(phases)}, not {_lines(charger.phases)}")
            cures.append(f"flash {charger.name} with --phases {','.join(map(str, phases))}")
        if circuit != charger.circuit:
            place = f"circuit {circuit}" if circuit else "no circuit"
            texts.append(f"{charger.name} is on {place}")
            cures.append(f"run `lowtide boards SITE circuit {charger.name} {circuit or 'none'}`")
    if texts:
        yield Alert(
            "wrong_enrolment",
            f"The meter shows that {_listed(texts, '; ')}.",
            f"The gateway allows for it. So that the fallbacks fit too, {_listed(cures, '; ')}.",
        )


def about_history(database: Database) -> Iterator[Alert]:
    if database.problem:
        yield Alert(
            "history_unsaved",
            f"History is not being saved to {database.path.name}: {database.problem}.",
            "Free some disk space, or upgrade lowtide if the file is newer. Charging goes on.",
        )
    if database.set_aside:
        yield Alert(
            "history_damaged",
            f"The history was damaged. It is kept as {database.set_aside.name}, beside a new one.",
            "Check the SD card. `.recover` in sqlite3 may rescue the old file.",
        )


def about_boards(seats: Seats, revoked: Mask, now_s: float) -> Iterator[Alert]:
    online = seats.state != OFFLINE
    lost = ~online & ~revoked & (now_s > _START_S)
    has_no_heartbeat = seats.flags & messages.NO_HEARTBEAT > 0
    for kind, chosen, text, cure in (
        (
            "at_risk",
            online & (seats.flags & messages.AT_RISK > 0),
            "Will not be ready by the stated departure",
            "Tell the driver. A higher priority helps only if the limit holds the car back.",
        ),
        (
            "charger_fault",
            seats.state == messages.FAULT,
            "The charge controller has a fault or does not answer",
            "Read its display or the board's console, and check the serial wires.",
        ),
        (
            "car_asleep",
            seats.state == messages.ASLEEP,
            "The car took no power, even after attempts to wake it",
            "Unless it is full, unlock it or plug it in again, and turn its own timer off.",
        ),
        (
            "charger_timer",
            online & (seats.flags & messages.TIMER > 0),
            "The charger's own timer is on, and starts and stops the car against the board",
            "Turn the delay timer off in the charger's menu.",
        ),
        (
            "board_offline_unsupervised",
            lost & has_no_heartbeat,
            "Out of touch, and counted at its last grant, since its charger has no heartbeat",
            "Check the board's power and Wi-Fi. OpenEVSE's firmware has a heartbeat from 8.2.1.",
        ),
        (
            "board_offline",
            lost & ~has_no_heartbeat,
            "Out of touch, and counted at its fallback",
            "Check the board's power and Wi-Fi. Its LED blinks twice while it is on fallback.",
        ),
    ):
        found = np.flatnonzero(chosen)
        if len(found):
            names = _listed([seats.chargers[seat].name for seat in found.tolist()], ", ")
            yield Alert(kind, f"{text}: {names}.", cure)


def _listed(items: list[str], between: str) -> str:
    more = f" and {len(items) - _NAMES} more" if len(items) > _NAMES else ""
    return between.join(items[:_NAMES]) + more


def _lines(phases: tuple[int, ...]) -> str:
    return "-".join(PLACES[phase] for phase in phases)
