"""What the gateway has learned of each charger: where it is wired, and how often it is used."""

import logging
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.metering.findings import Connection
from lowtide_aggregator.gateway.history.database import Change
from lowtide_aggregator.gateway.history.records import History, state_change

_KEY = "chargers"
_Phases = Annotated[tuple[Literal[1, 2, 3], ...], Field(min_length=1, max_length=3)]

log = logging.getLogger("lowtide")


class _Charger(BaseModel):
    enrolled: tuple[_Phases, str]  # What was found is void once the installer changes this.
    found: tuple[_Phases, str]
    chance: float = Field(ge=0, le=1)
    unsupervised: bool = False


class _Stored(BaseModel):
    version: Literal[1] = 1
    chargers: dict[str, _Charger]


def restore(
    history: History, coordinator: Coordinator, seats: Mapping[str, int], now_s: float
) -> None:
    if not (data := history.state(_KEY)):
        return
    try:
        stored = _Stored.model_validate_json(data).chargers
    except ValidationError:
        log.warning("what was stored of the chargers does not fit, so learning starts anew")
        history.save_state(_KEY + ".previous", data)
        return
    for name in seats.keys() & stored.keys():
        seat, known = seats[name], stored[name]
        coordinator.dispatcher.demand.precedence.arrivals.restore(seat, known.chance, now_s)
        if known.unsupervised:
            coordinator.ledger.note_unsupervised(seat)
        if known.found != known.enrolled == Connection.of(coordinator.roster.chargers[seat]):
            coordinator.monitor.survey.restore(seat, Connection(*known.found))


def change(coordinator: Coordinator, now_s: float) -> Change:
    roster, found = coordinator.roster, coordinator.monitor.survey.found
    chances = coordinator.dispatcher.demand.precedence.arrivals.chances(now_s).round(3).tolist()
    chargers = {
        name: {
            "enrolled": Connection.of(roster.chargers[seat]),
            "found": found[seat],
            "chance": chances[seat],
            "unsupervised": bool(coordinator.ledger.unsupervised[seat]),
        }
        for name, seat in roster.seats.items()
    }
    stored = _Stored.model_validate({"chargers": chargers})
    return state_change(_KEY, stored.model_dump_json().encode())
