"""What the operator needs to know, each with its cure."""

from collections.abc import Iterator

import numpy as np

from lowtide_aggregator.control.arrays import Mask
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
        "Check `unit` and `includes_chargers` under [meter] in site.toml, and restart.",
    ),
}


def about_supply(coordinator: Coordinator, complaint: str, now_s: float) -> Iterator[Alert]:
    supply = coordinator.supply
    fault = supply.fault(now_s)
    if not supply.has_meter:
        yield Alert(
            "no_meter",
            "No meter is configured, so the chargers share the limit as a fixed budget.",
            "Add a [meter] table to site.toml to follow the site's real load.",
        )
    elif fault and (fault != "silent" or now_s > METER_S):
        text, cure = _METER[fault]
        cause = complaint if fault == "silent" else supply.evidence
        text += f" ({cause})" if cause else ""
        yield Alert(f"meter_{fault}", f"{text}. Boards are on fallback.", cure)
    elif not fault and (supply.base.peak_w > supply.limit_w(now_s)).any():
        yield Alert(
            "overload",
            "The base load alone has been over the limit, so every car is paused.",
            "Switch other loads off. Without a meter per phase, all load counts on each phase.",
        )
    if now_s > _START_S and (budget_w := coordinator.alone_w(now_s)) is not None:
        yield Alert(
            "parent_lost",
            f"The parent is out of touch, so the site keeps to {budget_w} W.",
            "Check the bridge in Mosquitto's log, and the parent's gateway.",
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
            "board_offline",
            ~online & ~revoked & (now_s > _START_S),
            "Out of touch, and counted at its fallback",
            "Check the board's power and Wi-Fi. Its LED blinks twice while it is on fallback.",
        ),
    ):
        found = np.flatnonzero(chosen)
        if len(found):
            names = ", ".join(seats.chargers[seat].name for seat in found[:_NAMES])
            more = f" and {len(found) - _NAMES} more" if len(found) > _NAMES else ""
            yield Alert(kind, f"{text}: {names}{more}.", cure)
