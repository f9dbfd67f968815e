"""A temporary site with its broker, its gateway and a fleet, all on loopback."""

import gc
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.broker.mosquitto import Mosquitto, find_mosquitto
from lowtide_aggregator.broker.process import spare_port
from lowtide_aggregator.control.ratings import MIN_A, Charger
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.site import Site, create, roster
from lowtide_hil.bench.bids import evening_bids
from lowtide_hil.bench.board import BenchBoard
from lowtide_hil.bench.fleet import PATIENCE_S, Fleet
from lowtide_hil.bench.host import TimedSlot

BROKERS = {"mosquitto": Mosquitto, "embedded": EmbeddedBroker}
_SPARE_FILES = 100
_FALLBACK_EVERY = 8
_LIMITED_SHARE = 0.8  # Of what the cars would win with no limit.
_HOST = "import sys; from lowtide_hil.bench.host import main; main(sys.argv[1])"
_SETTINGS = """\
[limit]
{limit}
[meter]
kind = "mqtt"
topic = "meter"
includes_chargers = false
[broker]
kind = "{broker}"
bind = "127.0.0.1"
port = {port}
plain_port = {plain_port}
"""


class BenchSite:
    def __init__(
        self,
        exits: ExitStack,
        boards: int,
        broker: str,
        timing: Timing,
        limited: bool,
        circuits: int,
    ) -> None:
        self.bids = evening_bids(boards)
        self.shift = 0  # Each board has the bid that lies so far on in the evening's list.
        chargers = [
            Charger(f"board-{seat}", fallback_a=MIN_A * (seat % _FALLBACK_EVERY == 0))
            for seat in range(boards)
        ]
        tables = ""
        if circuits:
            chargers, tables = _on_circuits(chargers, circuits, self.bids.valley_w())
        fallback_w = sum(each.fallback_w for each in chargers)
        self.budget_w = max(round(_LIMITED_SHARE * self.bids.valley_w()), 2 * fallback_w)
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="lowtide-bench.")))
        limit_w = self.bids.base_w + self.budget_w if limited else None
        site = self.site = _make_site(folder, chargers, broker, limit_w, tables)
        self.broker = exits.enter_context(BROKERS[broker].for_site(site))

        self._orders, theirs = multiprocessing.Pipe()
        with theirs:
            self.gateway = subprocess.Popen(
                [sys.executable, "-P", "-c", _HOST, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdout=subprocess.DEVNULL,
                stderr=exits.enter_context(open(folder / "gateway.log", "wb")),  # noqa: SIM115
                start_new_session=True,
            )
        self._log = folder / "gateway.log"
        exits.callback(self.gateway.wait)
        exits.callback(self.gateway.kill)
        exits.callback(self._orders.close)
        self._orders.send((site.path, timing, self.bids.base_w))
        self._orders.send(("unsettled",))
        self._reply()

        now_s, port = int(time.monotonic()), site.config.broker.plain_port
        assert port
        members = zip(site.boards(), self.bids.cars, strict=True)
        fleet = Fleet([BenchBoard(enrolment, bid, now_s) for enrolment, bid in members], port)
        self.fleet = exits.enter_context(closing(fleet))
        gc.freeze()  # A pause to scan the whole fleet would count as the gateway's time.
        exits.callback(gc.unfreeze)

    def ask(self, *order: object) -> Any:
        """Give the gateway's process an order, and run the boards until it has replied."""
        self._orders.send(order)
        self.fleet.run(self._orders.poll)
        return self._reply()

    def slot(self, bisect: bool = False, always_broadcast: bool = False) -> TimedSlot:
        """Start the next slot. Every board has another bid, so that most grants change."""
        bids = self.bids.cars
        self.shift += 1
        for seat, board in enumerate(self.fleet.boards):
            board.bid = bids[(seat + self.shift) % len(bids)]
        slot: TimedSlot = self.ask("slot", bisect, always_broadcast)
        return slot

    def settle(self) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while cause := self.ask("unsettled"):
            if time.monotonic() > deadline_s:
                raise LowtideError(f"{cause} after {PATIENCE_S} s: try fewer --boards")
            self.fleet.run_for(0.1)

    def _reply(self) -> Any:
        try:
            return self._orders.recv()
        except (EOFError, ConnectionError):
            said = self._log.read_text(errors="replace").strip().splitlines()[-1:]
            raise LowtideError(f"the gateway has stopped: {''.join(said)}") from None


@contextmanager
def running_site(
    boards: int, broker: str, timing: Timing, limited: bool = False, circuits: int = 0
) -> Iterator[BenchSite]:
    """A site whose boards have all joined and been granted their first slot."""
    if broker == "mosquitto":
        find_mosquitto()
    _allow_files(boards + _SPARE_FILES)
    with ExitStack() as exits:
        bench = BenchSite(exits, boards, broker, timing, limited, circuits)
        bench.settle()
        yield bench


def _allow_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
    except (ValueError, OSError):
        raise InputError(
            f"this needs {count} open files, and the hard limit is {hard}: "
            "give fewer --boards, or raise the limit"
        ) from None


def _on_circuits(chargers: list[Charger], count: int, valley_w: int) -> tuple[list[Charger], str]:
    """Spread over the circuits and phases, with limits that bind on most. Also their settings."""
    spread = [
        replace(each, circuit=f"c{seat * count // len(chargers)}", phases=(seat % 3 + 1,))
        for seat, each in enumerate(chargers)
    ]
    phase_a = max(_LIMITED_SHARE * valley_w / (3 * count * chargers[0].volts), 2 * MIN_A)
    return spread, "".join(f"[circuit.c{n}]\nphase_a = {phase_a:.1f}\n" for n in range(count))


def _make_site(
    folder: Path, chargers: list[Charger], broker: str, limit_w: int | None, tables: str
) -> Site:
    path = create(folder / "site", host="127.0.0.1", timezone="UTC").path
    ports = {"port": spare_port(), "plain_port": spare_port()}
    limit = f"kw = {limit_w / 1000}" if limit_w else ""
    (path / "site.toml").write_text(_SETTINGS.format(limit=limit, broker=broker, **ports) + tables)
    boards = {each.name: roster.EnrolledBoard(each, roster.new_password()) for each in chargers}
    roster.save(path / "roster.json", roster.StoredRoster(boards))
    return Site.open(path)
