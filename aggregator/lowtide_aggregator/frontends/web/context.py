"""What a request may ask of the gateway. Nothing here makes control wait."""

import asyncio
import time
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Annotated, Any, TypeVar, cast

from fastapi import Depends, HTTPException, Request

from lowtide_aggregator.control.coordinator import WISH_S
from lowtide_aggregator.frontends.throttle import Throttle, for_wishes
from lowtide_aggregator.frontends.web.credentials import Credentials
from lowtide_aggregator.frontends.web.logins import Logins
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.gateway.view import STALE_S, ChargerView, View
from lowtide_aggregator.site import grids

STOPPED = "The gateway's control loop is not running, so there are no current figures."
_POLL_S = 0.05
# A board that does not know one of these refuses the whole message, unless the value is null.
_NEWER_WISHES = {
    "car_phases": "the car's phases",
    "car_min_a": "the car's least current",
    "guarantee": "the time for an empty battery",
    "first_wh": "the energy right away",
}

Result = TypeVar("Result")


class Context:
    """Used only on the web server's event loop."""

    def __init__(self, gateway: Gateway) -> None:
        self.gateway = gateway
        self.credentials = Credentials(gateway.site)
        self.logins = Logins(self.credentials)
        self.login_throttle = Throttle(each=5, together=30)
        self._wish_throttle = for_wishes()
        self._results: dict[Callable[..., Any], tuple[Hashable, Any]] = {}
        self._working = asyncio.Lock()

    def view(self) -> View:
        view = self.gateway.view
        if view is None or view.stale:
            raise HTTPException(503, STOPPED)
        return view

    def charger(self, name: str) -> ChargerView:
        view = self.view()
        if name not in view.seat_of:
            raise HTTPException(404, "No charger has that name.")
        return view.charger(name)

    def lines(self, name: str) -> tuple[int, ...]:
        """The site's phases that the charger is enrolled on."""
        self.charger(name)
        view = self.view()
        return view.seats.chargers[view.seat_of[name]].phases

    def is_one_phase_pair(self, name: str) -> bool:
        return grids.is_one_phase_pair(self.gateway.site.config.site.grid, self.lines(name))

    def phases(self, name: str) -> int:
        """The most phases that a car can use on the charger."""
        return 1 if self.is_one_phase_pair(name) else len(self.lines(name))

    async def shared(self, work: Callable[..., Result], key: Hashable, *arguments: Any) -> Result:
        """Slow work, done off the event loop, one piece at a time, and once for each `key`."""
        async with self._working:
            if work not in self._results or self._results[work][0] != key:
                self._results[work] = key, await asyncio.to_thread(work, *arguments)
            return cast(Result, self._results[work][1])

    async def pause(self, name: str, paused: bool) -> None:
        self.charger(name)
        self.gateway.pause(name, paused)
        await self._until(lambda: self.charger(name).paused == paused)

    async def set_priority(self, name: str, priority: int) -> None:
        self.charger(name)
        await asyncio.to_thread(self.gateway.site.set_priority, name, priority)
        await self._until(lambda: self.charger(name).priority == priority)

    async def wish(self, name: str, wishes: Mapping[str, Any]) -> None:
        """Returns once the board has taken the wishes."""
        charger = self.charger(name)
        if charger.is_site:
            raise HTTPException(409, "This is a site of its own. Use its gateway's pages.")
        if charger.state == "offline":
            raise HTTPException(409, "The charger is out of touch, so nothing was sent.")
        if wait_s := self._wish_throttle.wait_s(name, time.monotonic()):
            raise too_many("changes", wait_s)
        with suppress(TimeoutError):
            taken = asyncio.wrap_future(self.gateway.wish(name, wishes))
            if await asyncio.wait_for(taken, WISH_S + STALE_S):
                before = self.gateway.view
                await self._until(lambda: self.gateway.view is not before)
                return
        cure = "Try again."
        if newer := [words for key, words in _NEWER_WISHES.items() if wishes.get(key)]:
            cure = f"Try without {' and '.join(newer)}, which older chargers refuse."
        raise HTTPException(504, f"The charger did not confirm. {cure}")

    async def _until(self, shown: Callable[[], bool]) -> None:
        """Let the view catch up, so that the reply shows the change."""
        deadline_s = time.monotonic() + STALE_S
        while not shown() and time.monotonic() < deadline_s:
            await asyncio.sleep(_POLL_S)


def too_many(what: str, wait_s: int) -> HTTPException:
    text = f"Too many {what}. Try again in {wait_s} s."
    return HTTPException(429, text, {"Retry-After": str(wait_s)})


async def _context(request: Request) -> Context:
    return cast(Context, request.app.state.context)


WithContext = Annotated[Context, Depends(_context)]
