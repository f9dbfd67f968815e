"""Meters on a socket or a serial port, each read by a thread that reconnects for ever."""

import threading
from collections.abc import Callable, Generator
from contextlib import closing

from lowtide_aggregator.meters.meter import Report
from lowtide_aggregator.meters.sample import Sample

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 5.0
STOP_WAIT_S = 0.5

# One connection's samples, or the cause of a bad read that leaves the connection usable.
Samples = Generator[Sample | str, None, None]


class Reader:
    """`read` connects and yields until its event is set, and raises if the connection fails."""

    def __init__(
        self, name: str, read: Callable[[threading.Event], Samples], report: Report
    ) -> None:
        self._name, self._read = name, read
        self._report = report
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="meter", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """A thread that is stuck in a read is left to time out, and reports nothing more."""
        self._stopping.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(STOP_WAIT_S)

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        """This meter has no topics."""

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            try:
                with closing(self._read(self._stopping)) as samples:
                    for sample in samples:
                        self._tell(sample)
                        retry_s = FIRST_RETRY_S
            except Exception as error:  # Serial drivers raise more than they document.
                self._tell(str(error) or type(error).__name__)
            self._stopping.wait(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _tell(self, news: Sample | str) -> None:
        if self._stopping.is_set():
            return
        if isinstance(news, str):
            self._report.failure(f"{self._name}: {news}")
        else:
            self._report.sample(news)
