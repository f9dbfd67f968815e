"""A board's entry in the site's roster, kept on the safe side of its flash at every moment."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lowtide_aggregator.control.ratings import MIN_A, Charger
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import settings as board_settings
from lowtide_aggregator.flashing.flags import Changes
from lowtide_aggregator.flashing.settings import VERSION, Settings
from lowtide_aggregator.site import EnrolledBoard, Site, wiring


def record(board: EnrolledBoard | None) -> dict[str, Any]:
    """What the last flash noted: the `chip`, its `unique_id`, and the `board`'s settings.

    Since updates over the air, also the fingerprint of its `key`, and whether it is `emulated`.
    """
    noted = board.settings if board else {}
    if noted.get("version", VERSION) != VERSION:
        raise InputError(
            f"roster.json has board settings of version {noted['version']}, from a newer lowtide: "
            "upgrade lowtide on this machine"
        )
    return noted


def check_place(site: Site, name: str, changes: Changes) -> None:
    if "circuit" in changes.site:
        wiring.check_circuit(site.settings_path, site.config, name, changes.site["circuit"])
    if phases := changes.board.get("phases"):
        wiring.check_phases(site.settings_path, site.config.site.grid, name, phases)


def covering(old: Charger, new: Charger) -> Charger:
    """A rating that holds the limit whichever of the two the board runs.

    A board divides its grant by its own watts per amp, so the gateway must not assume more.
    """
    is_lowered = old.step_w == new.step_w and old.fallback_a > new.fallback_a
    chosen = old if old.step_w < new.step_w or is_lowered else new
    fallback_a = max(old.fallback_a, new.fallback_a)
    max_a = max(chosen.max_a, fallback_a)
    return replace(
        chosen, max_a=max_a, fallback_a=fallback_a if chosen.modulates or not fallback_a else max_a
    )


class Enrolment:
    def __init__(
        self,
        site: Site,
        settings: Settings,
        identity: Mapping[str, Any],
        changes: Mapping[str, Any],
    ) -> None:
        """Refuses what the site would, and fills in a fallback that nobody has chosen.

        `identity` is the rest of its `record`. `changes` are to what the gateway alone knows:
        the priority and the circuit.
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
        self._record = {**identity, "version": VERSION, "board": dict(settings)}

    def begin(self) -> str:
        """Count what covers the old settings and the new. Returns the board's password."""
        before = self._before
        rating = covering(before.charger, self.rating) if before else self.rating
        if before and record(before).get("unique_id") not in (None, self._record["unique_id"]):
            self._site.revoke(before.name)  # The board that is replaced must not share a password.
        return self._site.enrol(
            rating, self._soc_topic, self._record, as_before=rating != self.rating
        ).password

    def finish(self, key: str = "") -> None:
        """`key` is the fingerprint of a signing key that the board has been given."""
        self._site.enrol(self.rating, self._soc_topic, self._record | ({"key": key} if key else {}))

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
