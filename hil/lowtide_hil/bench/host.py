"""The gateway's process: what `lowtide serve` runs, on a calendar that the benchmark turns."""

import resource
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from lowtide_aggregator.control.arrays import Ints
from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.frontends import startup
from lowtide_aggregator.gateway.chores import repeated
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.links import Links
from lowtide_aggregator.gateway.lockouts import Lockouts
from lowtide_aggregator.gateway.main_loop import MainLoop
from lowtide_aggregator.site import Site
from lowtide_common import messages, topics
from lowtide_hil.bench.bids import TIME_S
from lowtide_hil.bench.board import ECHO

_ANSWER = messages.encode(messages.Answer(0, 0, 0, 0, b""))[:2]


@dataclass(frozen=True)
class TimedSlot:
    """Times are on the machine's monotonic clock."""

    called_s: float
    closed_s: float
    rounds: int
    replies: int
    missed: int
    reference_w: int
    serial: int
    grant_w: Ints


class _Gateway(Gateway):
    calendar_s = TIME_S
    ticked_s = 0.0

    def tick(self, now_s: float, time_s: float) -> None:
        self.ticked_s = time.monotonic()
        super().tick(now_s, self.calendar_s)


class Host:
    """Each public method is an order that the benchmark can give."""

    def __init__(self, exits: ExitStack, path: Path, timing: Timing, base_w: int) -> None:
        site = Site.open(path)
        self._gateway = exits.enter_context(closing(_Gateway(site, timing)))
        self._coordinator = self._gateway.coordinator
        self._main_loop = MainLoop(self._gateway)
        self._reading, self._read_s = Reading(base_w), -1.0
        self._echoes, self._echoed_s = 0, 0.0
        lockouts = Lockouts(site)
        self._link = Links(site, None, None, lockouts).own("control", self._on_message)
        self._link.subscribe(topics.UP + "+")
        exits.callback(self._link.start(wait_s=60).stop)
        exits.enter_context(repeated("locking out", lockouts.turn, Lockouts.TURN_S))
        self.turn()
        exits.enter_context(startup.running(self._gateway, site.link, None, 0))

    def turn(self) -> None:
        if self._main_loop.now_s() - self._read_s >= 1:
            self._read_s = self._main_loop.now_s()
            self._main_loop.on_reading(self._reading)
        self._main_loop.turn(self._link.publish)

    def slot(self, bisect: bool, always_broadcast: bool) -> TimedSlot:
        gateway, market, ledger = self._gateway, self._coordinator.market, self._coordinator.ledger
        self._coordinator.clear_by(bisect, always_broadcast)
        self.skip(900 - gateway.calendar_s % 900)
        self.turn()
        called_s = gateway.ticked_s
        while market.is_open:
            self.turn()
        rounds = market.rounds
        assert rounds
        return TimedSlot(
            called_s, time.monotonic(), rounds.number, rounds.replies, rounds.missed,
            rounds.auction.reference_w, ledger.serial, ledger.grant_w,
        )  # fmt: skip

    def floor(self) -> float:
        """The time for the last call and every answer to it, with nothing decided."""
        call = self._coordinator.market.call
        assert call
        self._echoes, called_s = len(self._coordinator.roster), time.monotonic()
        self._link.publish(topics.CALL, messages.encode(call._replace(auction=ECHO)))
        while self._echoes and self._link.connected:
            time.sleep(0.05)
        if self._echoes:
            raise ConnectionError("the broker has gone")
        return self._echoed_s - called_s

    def skip(self, seconds: int) -> None:
        self._gateway.calendar_s += seconds

    def unsettled(self) -> str:
        """What keeps the site from rest, where each board in touch has confirmed its due."""
        coordinator, now_s = self._coordinator, self._main_loop.now_s()
        roster, market, ledger = coordinator.roster, coordinator.market, coordinator.ledger
        in_touch, grant_w = coordinator.dispatcher.in_touch(now_s), ledger.grant_w
        for cause, seats in {
            "have not joined": roster.heard_s == -np.inf,
            "wait for the auction": in_touch & (not market.call or market.is_open),
            "wait for a grant": in_touch & (coordinator.dispatcher.target_w != grant_w),
            "have not confirmed a cut": in_touch & (ledger.held_w(now_s) > grant_w),
            "do not follow their grant": in_touch & ((roster.draw_w > 0) != (grant_w > 0)),
        }.items():
            if seats.any():
                return f"{seats.sum()} boards {cause}"
        return ""

    def peak_bytes(self) -> int:
        # On Linux, `ru_maxrss` starts from that of the parent.
        with suppress(OSError):
            return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._echoes and payload.startswith(_ANSWER):  # A status must still reach the gateway.
            self._echoed_s = time.monotonic()
            self._echoes -= 1
        else:
            self._main_loop.on_message(topic, payload, retained)


def main(descriptor: str) -> None:
    """Follow orders until the other end closes."""
    orders: Connection[Any, Any] = Connection(int(descriptor))
    with suppress(EOFError), ExitStack() as exits:
        host = Host(exits, *orders.recv())
        while True:
            while not orders.poll():
                host.turn()
            name, *arguments = orders.recv()
            orders.send(getattr(host, name)(*arguments))
