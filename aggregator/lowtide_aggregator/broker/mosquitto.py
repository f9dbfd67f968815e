"""Mosquitto as a child process."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Self

from lowtide_aggregator.broker.process import START_S, BrokerProcess, listen
from lowtide_aggregator.errors import LowtideError

# Mosquitto does not watch its parent. This shell ends it when the parent's pipe closes.
_TETHER = """
ulimit -n "$(ulimit -H -n)" 2>/dev/null
exec 3<&0
(read -r _ <&3; kill $$) >/dev/null 2>&1 &
exec "$0" -c "$1" 3<&-
"""
_ANONYMOUS = """\
user {user}
listener {port} 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
log_type error
"""


def find_mosquitto() -> str:
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    program = shutil.which("mosquitto", path=search)
    if program is None:
        raise LowtideError("Mosquitto is not installed: install it, as with apt install mosquitto")
    return program


class Mosquitto(BrokerProcess):
    def __init__(self, port: int, configuration: Path | None = None, bind: str = "127.0.0.1"):
        """`bind` and `port` are those of a listener in `configuration`."""
        super().__init__(port)
        self._configuration = configuration
        self._bind = bind

    @classmethod
    def open(cls, port: int = 0) -> Self:
        """An anonymous, plain broker on loopback, not yet started."""
        return cls(port)

    def _launch(self) -> None:
        program = find_mosquitto()
        with listen(self._bind, self.port) as probe:
            self.port = probe.getsockname()[1]
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as messages:
            configuration = self._configuration or Path(folder, "mosquitto.conf")
            if self._configuration is None:
                configuration.write_text(_ANONYMOUS.format(user=getpass.getuser(), port=self.port))
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", _TETHER, program, configuration],
                stdin=subprocess.PIPE,
                stdout=messages,
                stderr=messages,
                start_new_session=True,
            )
            deadline_s = time.monotonic() + START_S
            while not self._listening():
                if not self.alive or time.monotonic() > deadline_s:
                    messages.seek(0)
                    said = " ".join(messages.read().decode(errors="replace").split())
                    raise LowtideError(f"Mosquitto did not start: {said[-300:]}")
                time.sleep(0.01)

    def _listening(self) -> bool:
        try:
            socket.create_connection((self._bind, self.port), 1).close()
        except OSError:
            return False
        return self.alive
