"""Mosquitto as a child process, for benchmarks and tests. A real site runs it as a service."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from lowtide_aggregator.broker.process import START_S, BrokerProcess, spare_port
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.link import local_host

# Mosquitto does not watch its parent. This shell ends it when the parent's pipe closes.
_TETHER = """
ulimit -n "$(ulimit -H -n)" 2>/dev/null
trap '' HUP  # Until Mosquitto has its own handler, an enrolment's signal would end it.
exec 3<&0
(read -r _ <&3; kill $$) >/dev/null 2>&1 &
exec "$0" -c "$1" 3<&-
"""
_ANONYMOUS = """\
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
    def _launch(self) -> None:
        program = find_mosquitto()
        self.port = self.port or spare_port(self._bind)
        with self._listen():
            pass  # Mosquitto binds the ports itself. This names a busy one.
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as messages:
            if self._site:
                configuration = self._site.write_mosquitto(self._bind, self.port)
            else:
                configuration = Path(folder, "mosquitto.conf")
                configuration.write_text(_ANONYMOUS.format(port=self.port))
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
            for port in filter(None, (self.port, self._plain_port)):
                socket.create_connection((local_host(self._bind), port), 1).close()
        except OSError:
            return False
        return self.alive
