"""Keeps one frontend running, so that no fault of it reaches control."""

import logging
import queue
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Self

from lowtide_aggregator.errors import LowtideError

FIRST_RETRY_S = 5.0  # Long enough for the main loop to notice, and to raise its alert.
LONGEST_RETRY_S = 60.0
_STOP_S = 5

# Starts a frontend, which calls the argument, on any thread, with the error that it dies of.
Start = Callable[[Callable[[BaseException], object]], AbstractContextManager[object]]

log = logging.getLogger("lowtide")


def watched(work: Callable[[], object], died: Callable[[BaseException], object] | None) -> None:
    """The body of a frontend's thread."""
    try:
        work()
    except BaseException as error:  # uvicorn gives up with SystemExit.
        if died is None:
            raise
        died(error)


class Keeper:
    """The first start is on entry. Later ones are on a thread, since they can take seconds."""

    def __init__(self, name: str, start: Start) -> None:
        self.failure = ""  # Why the frontend is not running. Any thread may read it.
        self._name, self._start = name, start
        self._running = ExitStack()
        self._deaths: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, name=f"{name} keeper", daemon=True)

    def __enter__(self) -> Self:
        self._try_start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._deaths.put(None)
        self._thread.join(_STOP_S)

    def _keep(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            if not self.failure and (error := self._deaths.get()):
                self._fail(error)
            try:
                self._running.close()
            except Exception:
                log.exception("%s did not stop cleanly", self._name)
            if self._stopping.wait(retry_s):
                return
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            self._try_start()

    def _try_start(self) -> None:
        try:
            self._running.enter_context(self._start(self._deaths.put))
            self.failure = ""
        except Exception as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        is_foreseen = isinstance(error, LowtideError)
        failure = str(error) if is_foreseen else repr(error)
        if not is_foreseen and failure != self.failure:
            log.error("%s failed", self._name, exc_info=error)
        self.failure = failure
