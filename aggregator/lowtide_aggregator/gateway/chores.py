"""Work that the gateway repeats outside the control loop, because it may have to wait."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lowtide_aggregator.errors import LowtideError

log = logging.getLogger("lowtide")


@contextmanager
def repeated(name: str, turn: Callable[[], object], every_s: float = 0.25) -> Iterator[None]:
    """Call `turn` on a thread of its own. A failure is logged once, and does not end it."""
    stopping = threading.Event()

    def work() -> None:
        failure = ""
        while True:
            try:
                turn()
            except Exception as error:
                if failure != (failure := repr(error)):
                    is_foreseen = isinstance(error, LowtideError)
                    log.error("%s failed: %s", name, error, exc_info=not is_foreseen)
            if stopping.wait(every_s):
                return

    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
