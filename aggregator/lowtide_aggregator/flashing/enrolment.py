"""A board's entry in the site's roster, kept on the safe side of its flash at every moment."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lowtide_aggregator.control.ratings import MIN_A
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import settings as board_settings
from lowtide_aggregator.flashing.chips import Chip
from lowtide_aggregator.flashing.settings import VERSION, Settings
from lowtide_aggregator.site import EnrolledBoard, Site


def record(board: EnrolledBoard | None) -> dict[str, Any]:
    """What the last flash noted: the `chip`, its `unique_id`, and the `board`'s settings."""
    noted = board.settings if board else {}
    if noted.get("version", VERSION) != VERSION:
        raise InputError(
            f"roster.json has board settings of version {noted['version']}, from a newer lowtide: "
            "upgrade lowtide on this machine"
        )
    return noted


class Enrolment:
    def __init__(
        self, site: Site, settings: Settings, chip: Chip, unique_id: str, changes: Mapping[str, Any]
    ) -> None:
        """Refuses what the site would, and fills in a fallback that nobody has chosen.

        `changes` are to what the gateway alone knows: the priority and the circuit.
        """
        self._site = site
        self._before = before = site.board(settings["name"])
        self.no_room = ""  # Why the default fallback is 0.
        rating = board_settings.rating(settings, site.config.site.volts, site.config.site.grid)
        if before:
            rating = replace(
                rating, priority=before.charger.priority, circuit=before.charger.circuit
            )
        self.rating = replace(rating, **changes)
        self._soc_topic = (settings["soc"] or {}).get("topic")
        if settings["fallback_a"] is None:
            self.rating = replace(self.rating, fallback_a=self._default_fallback_a())
            settings["fallback_a"] = self.rating.fallback_a
        site.enrol(self.rating, self._soc_topic, dry_run=True)
        self._record = {
            "version": VERSION,
            "chip": chip.key,
            "unique_id": unique_id,
            "board": dict(settings),
        }

    def begin(self) -> str:
        """Count the higher of the old and the new fallback. Returns the board's password."""
        before, rating = self._before, self.rating
        is_lowered = False
        if before and before.charger.fallback_a > rating.fallback_a:
            rating, is_lowered = before.charger, True
        if before and record(before).get("unique_id") not in (None, self._record["unique_id"]):
            self._site.revoke(before.name)  # The board that is replaced must not share a password.
        return self._site.enrol(
            rating, self._soc_topic, self._record, as_before=is_lowered
        ).password

    def finish(self) -> None:
        self._site.enrol(self.rating, self._soc_topic, self._record)

    def undo(self) -> None:
        """Only for a board that is known not to have the new settings."""
        before = self._before
        if before is None:
            self._site.forget(self.rating.name)
            return
        self._site.enrol(before.charger, before.soc_topic, before.settings, as_before=True)
        if before.revoked:
            self._site.revoke(before.name)

    def _default_fallback_a(self) -> int:
        """The least that charges at all. One phase at 6 A gives 14 kWh in a night."""
        least_a = MIN_A if self.rating.modulates else self.rating.max_a
        try:
            self._site.enrol(replace(self.rating, fallback_a=least_a), dry_run=True)
        except InputError as error:
            self.no_room = str(error)
            return 0
        return least_a
