"""One flash, from the first look at the board to its self-test."""

import time
from collections.abc import Callable
from typing import Any

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing import (
    enrolment,
    firmware,
    images,
    network,
    selftest,
    settings,
    slots,
)
from lowtide_aggregator.flashing.bundle import Bundle
from lowtide_aggregator.flashing.chips import EMULATED, Chip
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.flags import Changes
from lowtide_aggregator.flashing.remote import Remote
from lowtide_aggregator.flashing.settings import Settings
from lowtide_aggregator.flashing.signing import SiteKey
from lowtide_aggregator.site import Site, roster
from lowtide_common.messages import EPOCH_UNIX_S

_PASSWORD_ROOM = "x" * 64


class Installer:
    """Everything slow is done on creation, because a halted board has a watchdog to feed."""

    def __init__(
        self,
        site: Site,
        name: str,
        changes: Changes,
        say: Callable[[str], object],
        *,
        replace: bool = False,
    ) -> None:
        roster.check_name(name)
        enrolment.check_place(site, name, changes)
        self._site, self._name, self._changes = site, name, changes
        self._say, self._replace = say, replace
        self._broker, self._key = settings.broker(site), SiteKey(site.path)
        site.wifi()
        self.address = "{host} port {port}".format(**self._broker)
        firmware.all_modules()

    def flash(self, console: ConsolePort, *, fresh: bool = False) -> None:
        """With `fresh`, the board keeps nothing: no setting, wish or habit."""
        chip, interpreter = images.identify(console)
        remote = Remote(console)
        version = ".".join(map(str, interpreter.version))
        self._say(f"Found {interpreter.machine}, running MicroPython {version}.")
        board, unique_id = slots.Slots(remote), remote.unique_id()
        own = board.settings()
        is_other = self._check_identity(own, unique_id)
        memory = None if is_other or fresh else board.memory()
        chosen = self._settings(chip, None if is_other else own, fresh)
        emulated = interpreter.machine.startswith(EMULATED)
        identity = {"chip": chip.key, "unique_id": unique_id, "emulated": emulated}
        entry = enrolment.Enrolment(self._site, chosen, identity, self._changes.site)
        chosen["wifi"] = self._wifi(emulated)
        chosen["broker"] = self._broker | {"password": _PASSWORD_ROOM}
        # Above the serial of every bundle that was ever signed for this name.
        serial = max(int(time.time()) - EPOCH_UNIX_S, board.serial() + 1)
        board.check_room(self._files(chosen, serial))

        self._key.save()
        chosen["broker"]["password"] = entry.begin()
        files = self._files(chosen, serial)
        try:
            board.stage(files)
            probed = selftest.probe(remote, chosen)
        except BaseException:
            entry.undo()
            raise
        self._say(f"Copied and verified {len(files)} files, {sum(map(len, files.values()))} bytes.")
        board.commit()  # From here on the board may run the new settings, so they stay counted.
        if board.install_loader():
            self._say("The board had another program: its main.py is now main.old.")
        if is_other or fresh:
            board.forget()
        elif memory and self._changes.wishes:
            wishes = settings.with_wishes(memory["wishes"], self._changes.wishes)
            board.save_memory(memory | {"wishes": wishes})
        # An ESP32 stays on its old network through a soft reset.
        remote.run("import network\nnetwork.WLAN(network.STA_IF).active(False)")
        console.restart()
        try:
            free_bytes = selftest.await_boot(console, self._name, board.next)
        except selftest.SelfTestFailed as failure:
            console.halt()
            Remote(console)
            if memory:  # Older firmware takes a wish that it does not know for damage.
                board.save_memory(memory)
            board.roll_back()
            entry.undo()
            raise LowtideError(
                f"the self-test failed, so the new firmware was taken off again: {failure}"
            ) from None
        entry.finish(self._key.fingerprint)
        self._say(f"Self-test ok, with {free_bytes} bytes of memory free.")
        self._describe(entry, chosen)
        for line in probed:
            self._say(line)
        if is_other and own and self._site.board(own["name"]) and own["name"] != self._name:
            self._say(f"{own['name']} is still enrolled: forget it with `lowtide boards`.")

    def _check_identity(self, own: Settings | None, unique_id: str) -> bool:
        """Returns whether the board has been another until now."""
        ids = {each.name: enrolment.record(each).get("unique_id") for each in self._site.boards()}
        name = own["name"] if own else next((n for n in ids if ids[n] == unique_id), self._name)
        broker = own.get("broker") if own else None
        elsewhere = isinstance(broker, dict) and broker.get("ca") != self._broker["ca"]
        if not self._replace:
            if elsewhere:
                raise InputError(
                    f"this board is {name[:40]!r} of another site: give that site, or add "
                    "--replace to move it here"
                )
            if name != self._name:
                raise InputError(
                    f"this board is {name[:40]!r}: give that as --id, or add --replace to make it "
                    f"{self._name}, without its settings and habits"
                )
            if ids.get(self._name) not in (None, unique_id):
                raise InputError(
                    f"{self._name} is another board of this site: give a new --id, or add "
                    "--replace if this board takes its place"
                )
        return name != self._name

    def _settings(self, chip: Chip, own: Settings | None, fresh: bool) -> Settings:
        noted = enrolment.record(self._site.board(self._name))
        before: Settings = noted.get("board", {})
        if noted.get("chip") != chip.key:
            before = settings.without_pins(before)
        site = self._site.config.site
        if fresh:
            before = {}
        elif own and settings.is_sound(own, chip):
            before = before | own
        return settings.build(self._name, chip, site.volts, before, self._changes, site.grid)

    def _files(self, chosen: Settings, serial: int) -> dict[str, bytes]:
        return Bundle(self._name, slots.contents(chosen), {}, self._key).slot(serial)

    def _wifi(self, emulated: bool) -> dict[str, Any]:
        wifi = network.wifi(self._site, self._broker["host"], emulated)
        if wifi is network.NONE_NEEDED:
            path = self._site.path / "wifi.toml"
            self._say(
                f"{path} names no network. An emulated board needs none, but a real one does."
            )
        return wifi

    def _describe(self, entry: enrolment.Enrolment, chosen: Settings) -> None:
        rating, source = entry.rating, (chosen["soc"] or {}).get("kind", "none")
        circuit = f" of circuit {rating.circuit}" if rating.circuit else ""
        self._say(
            f"{rating.name} is enrolled: {chosen['charger']['kind']}, {rating.max_a} A on "
            f"{', '.join(f'L{phase}' for phase in rating.phases)}{circuit}, "
            f"fallback {rating.fallback_a} A, SoC source {source}."
        )
        if not rating.fallback_a:
            self._say(
                "With a fallback of 0 A, its car does not charge while the gateway is away. "
                "`lowtide check` shows how much of the limit the fallbacks take."
            )
        if entry.no_room:
            self._say(f"The usual fallback has no room. {entry.no_room}.")
