"""The rig with one physical board, in real time."""

import queue
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.control.policy import Policy
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.flags import FLAGS, Changes
from lowtide_aggregator.flashing.install import Installer
from lowtide_aggregator.site import Site, create
from lowtide_aggregator.site.config import MAX_KW
from lowtide_common import topics
from lowtide_hil.rig.board import Board
from lowtide_hil.rig.live.hardware_board import HardwareBoard, NeedsEmulation
from lowtide_hil.rig.rig import Rig

_JOIN_S = 60
_PASS_S = 0.05
_SETTLE_S = 3
_SOC_TOPIC = "rig/soc"
_SETTINGS = {flag.key for flag in FLAGS if flag.section == "board"}


class HardwareRig(Rig):
    """`site` gives the Wi-Fi and the address to listen on, and is not changed.

    The board is flashed for a site of the rig's own, so it loses its identity and its habits. A
    test may take `max_s` in all. The other arguments are those of `Rig`.
    """

    def __init__(
        self,
        console_port: str,
        charger_port: str,
        site: Site,
        policy: Policy | None = None,
        *,
        max_s: int,
        **options: Any,
    ) -> None:
        if options.get("broker"):
            raise NeedsEmulation("a physical board joins the rig's own broker")
        super().__init__(policy, **options)
        self._ports, self._lender, self._left_s = (console_port, charger_port), site, max_s
        self._board: HardwareBoard | None = None

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-")))
            host = self._lender.broker_host()
            own = create(folder / "site", host=host, timezone="UTC", limit_kw=MAX_KW)
            if wifi := self._lender.wifi():
                own.set_wifi(wifi.name, wifi.password)
            listener = replace(self._lender.config.broker, host=host, plain_port=None)
            self._site = Site(own.path, replace(own.config, broker=listener))
            self._broker = exits.enter_context(EmbeddedBroker.for_site(self._site))
            self.broker_address = (listener.local_host, listener.port)
            self._link = self._site.link("control", lambda *message: self._inbox.put(message))
            self._link.subscribe(topics.UP + "+")
            exits.callback(self._link.start(_JOIN_S).stop)
            self._zero_s = time.monotonic()
            self.start_aggregator()
            self._exits = exits.pop_all()
        return self

    def add_board(self, rating: Charger | str, **settings: Any) -> Board:
        """Flash the board, and wait until it has joined."""
        rating = Charger(rating) if isinstance(rating, str) else rating
        if self._board or not rating.modulates:
            raise NeedsEmulation("there is one physical board, and its charger is an OpenEVSE")
        config = self._site.config
        site = Site(self._site.path, replace(config, site=replace(config.site, volts=rating.volts)))
        changes = _changes(rating, settings)
        installer = Installer(site, rating.name, changes, lambda _: None, replace=True)
        board = HardwareBoard(rating, *self._ports)
        self._exits.callback(board.close)
        installer.flash(board.port, fresh=True)
        self._board = board
        self.boards.append(cast(Board, board))
        self._zero_s = time.monotonic() - self.now_s  # Flashing is not part of the test.
        self.enrol()
        while "link up" not in board.console and self._link.connected:
            if time.monotonic() - self._zero_s > self.now_s + _JOIN_S:
                raise LowtideError(
                    f"board {rating.name} did not reach {installer.address}: check wifi.toml and "
                    f"the firewall. Its console said:\n{board.console.rstrip()}"
                )
            time.sleep(_PASS_S)
        self._zero_s = time.monotonic() - self.now_s
        return self.boards[0]

    def advance(self, seconds: int = 1, step_s: int = 1) -> None:
        """Wait, with the meter read every second."""
        if seconds > self._left_s:
            raise NeedsEmulation(f"{seconds} s more would take too long in real time")
        self._left_s -= seconds
        self._catch_up()
        until_s = self.now_s + seconds
        while self.now_s < until_s:
            self._carry()
            self._catch_up()

    def skip(self, seconds: int, supervised: bool = False) -> None:
        raise NeedsEmulation("a physical board's clock cannot jump")

    def settle(self) -> None:
        """Nothing tells whether a real board has more to say, so give it time."""
        self.advance(_SETTLE_S)

    def control(self) -> None:
        self.settle()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self._record(topic, payload)
        if not self._link_is_cut:
            self._link.publish(topic, payload, retain)

    def kill_broker(self) -> None:
        cast(EmbeddedBroker, self._broker).kill()
        self._link.stop()

    @property
    def _link_is_cut(self) -> bool:
        return self._board is not None and self._board.link_is_cut

    def _carry(self) -> None:
        """Carry the messages that there are."""
        self._send()
        with suppress(queue.Empty):
            topic, payload, retained = self._inbox.get(timeout=_PASS_S)
            if not self._link_is_cut:
                self._record(topic, payload)
                if self.aggregator:
                    self.aggregator.receive(topic, payload, retained, self.uptime_s)
                    self.aggregator.tick(self.uptime_s, self.time_s)
        self._send()

    def _send(self) -> None:
        while self.aggregator and self.aggregator.outbox:
            self.publish(*self.aggregator.outbox.pop(0))

    def _catch_up(self) -> None:
        if passed_s := int(time.monotonic() - self._zero_s) - self.now_s:
            self.now_s += passed_s
            if self._board:
                self._board.elapse(passed_s)
                self._tell_soc(self._board)
            if self.aggregator:
                if reading := self.meter(self.reading(self._includes_chargers)):
                    self.aggregator.read(reading, self.uptime_s)
                self.aggregator.tick(self.uptime_s, self.time_s)
                self._send()

    def _tell_soc(self, board: HardwareBoard) -> None:
        """In place of the ELM327 that an emulated board has, which would take a third port."""
        if car := board.charger.car:
            self._link.publish(_SOC_TOPIC, f"{car.soc_ppm / 10_000:.4f}")


def _changes(rating: Charger, settings: dict[str, Any]) -> Changes:
    soc = settings.pop("soc", {"kind": "topic", "topic": _SOC_TOPIC}) or {"kind": "none"}
    wishes = settings.pop("wishes", {})
    if soc["kind"] == "elm327" or not settings.keys() <= _SETTINGS:
        raise NeedsEmulation("the physical board is not wired for these settings")
    rated = {"max_a": rating.max_a, "fallback_a": rating.fallback_a, "phases": list(rating.phases)}
    return Changes(rated | settings, soc=soc, wishes=wishes)
