"""One physical board, and a broker for it on the network."""

import queue
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.flags import FLAGS, Changes
from lowtide_aggregator.flashing.install import Installer
from lowtide_aggregator.site import Site, create
from lowtide_aggregator.site.config import MAX_KW
from lowtide_common import topics
from lowtide_hil.rig.backend import Backend
from lowtide_hil.rig.board import NeedsEmulation
from lowtide_hil.rig.hardware.board import HardwareBoard

_JOIN_S = 60
_QUIET_S = 0.1  # A board that answers later is heard at the next second.
_SOC_TOPIC = "rig/soc"
_SETTINGS = {flag.key for flag in FLAGS if flag.section == "board"}


class Hardware(Backend):
    """`site` gives the Wi-Fi and the address to listen on, and is not changed.

    The board is flashed for a site of the rig's own, so it loses its identity and its habits. A
    test may take `max_s` in all.
    """

    settle_s = 3

    def __init__(self, console_port: str, charger_port: str, site: Site, max_s: int) -> None:
        self._ports, self._lender, self._left_s = (console_port, charger_port), site, max_s
        self._board: HardwareBoard | None = None
        self._inbox: queue.SimpleQueue[tuple[str, bytes, bool]] = queue.SimpleQueue()

    def start(self, exits: ExitStack) -> None:
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-")))
        host = self._lender.broker_host()
        own = create(folder / "site", host=host, timezone="UTC", limit_kw=MAX_KW)
        if wifi := self._lender.wifi():
            own.set_wifi(wifi.name, wifi.password)
        listener = self._lender.config.broker.but(host=host, plain_port=None)
        self._site = Site(own.path, own.config.but(broker=listener))
        self._broker = exits.enter_context(EmbeddedBroker.for_site(self._site))
        self.broker_address = (listener.local_host, listener.port)
        self._link = self._site.link("control", lambda *message: self._inbox.put(message))
        self._link.subscribe(topics.UP + "+")
        exits.callback(self._link.start(_JOIN_S).stop)
        self._exits, self._stepped_s = exits, time.monotonic()

    def steps(self, seconds: int, step_s: int) -> Iterator[int]:
        """Wait for each second. A step is longer if the test has kept the rig waiting."""
        if seconds > self._left_s:
            raise NeedsEmulation(f"{seconds} s more would take too long in real time")
        self._left_s -= seconds
        end_s = self._stepped_s + int(time.monotonic() - self._stepped_s) + seconds
        while self._stepped_s < end_s - 0.5:
            time.sleep(max(0, self._stepped_s + 1 - time.monotonic()))
            passed_s = max(1, int(time.monotonic() - self._stepped_s))
            self._stepped_s += passed_s
            # In place of the ELM327 that an emulated board has, which would take a third port.
            if self._board and (car := self._board.charger.car):
                self._link.publish(_SOC_TOPIC, f"{car.soc_ppm / 10_000:.4f}")
            yield passed_s

    def add_board(self, rating: Charger, settings: dict[str, Any], now_s: int) -> HardwareBoard:
        """Flash the board, and wait until it has joined."""
        if self._board or not rating.modulates:
            raise NeedsEmulation("there is one physical board, and its charger is an OpenEVSE")
        config = self._site.config
        site = Site(self._site.path, config.but(site=config.site.but(volts=rating.volts)))
        changes = _changes(rating, settings)
        installer = Installer(site, rating.name, changes, lambda _: None, replace=True)
        board = self._board = HardwareBoard(rating, *self._ports)
        self._exits.callback(board.close)
        installer.flash(board.port, fresh=True)
        deadline_s = time.monotonic() + _JOIN_S
        while "link up" not in board.console and self._link.connected:
            if time.monotonic() > deadline_s:
                raise LowtideError(
                    f"board {rating.name} did not reach {installer.address}: check wifi.toml and "
                    f"the firewall. Its console said:\n{board.console.rstrip()}"
                )
            time.sleep(_QUIET_S)
        self._stepped_s = time.monotonic()  # Flashing is not part of the test.
        return board

    def exchange(self) -> list[tuple[str, bytes]]:
        heard = []
        with suppress(queue.Empty):
            while True:
                heard.append(self._inbox.get(timeout=_QUIET_S)[:2])
        return [] if self._board and self._board.link_is_cut else heard

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if not (self._board and self._board.link_is_cut):
            self._link.publish(topic, payload, retain)

    def kill_broker(self) -> None:
        self._broker.kill()
        self._link.stop()

    def start_broker(self) -> None:
        self._broker.start()
        self._link.start(_JOIN_S)


def _changes(rating: Charger, settings: dict[str, Any]) -> Changes:
    soc = settings.pop("soc", {"kind": "topic", "topic": _SOC_TOPIC}) or {"kind": "none"}
    wishes = settings.pop("wishes", {})
    if soc["kind"] == "elm327" or not settings.keys() <= _SETTINGS:
        raise NeedsEmulation("the physical board is not wired for these settings")
    rated = {"max_a": rating.max_a, "fallback_a": rating.fallback_a, "phases": list(rating.phases)}
    return Changes(rated | settings, soc=soc, wishes=wishes)
