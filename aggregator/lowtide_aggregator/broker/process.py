"""What the two brokers share as child processes."""

import os
import signal
import socket
import subprocess
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Self

from lowtide_aggregator.errors import LowtideError

START_S = 60
STOP_S = 5


class BrokerProcess(ABC):
    """A broker that can be stopped, and started again on the same port."""

    def __init__(self, port: int) -> None:
        self.port = port  # With 0, `start` picks a free one.
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> Self:
        """Return once the broker accepts connections."""
        if not self.alive:
            try:
                self._launch()
            except BaseException:
                self.kill()
                raise
        return self

    def stop(self) -> None:
        self._end(signal.SIGTERM)

    def kill(self) -> None:
        self._end(signal.SIGKILL)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @abstractmethod
    def _launch(self) -> None:
        """Set `_process`, in a session of its own so that Ctrl-C does not reach it."""

    def _end(self, number: int) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        for each in (number, signal.SIGKILL):
            if process.poll() is None:
                os.killpg(process.pid, each)
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_S)
        if process.stdin:
            process.stdin.close()


def listen(bind: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in bind else socket.AF_INET
    try:
        return socket.create_server(
            (bind, port), family=family, backlog=1024, dualstack_ipv6=bind == "::"
        )
    except (OSError, OverflowError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise LowtideError(
            f"the broker cannot listen on {bind} port {port}: {cause}: "
            "stop the program that uses the port, or choose another address or port"
        ) from None
