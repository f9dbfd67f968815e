"""Mosquitto as a child process."""

import logging
import socket
import subprocess
import tempfile
import threading
import time
from collections import deque
from pathlib import Path
from typing import IO

from lowtide_aggregator.broker.process import START_S, STOP_S, BrokerProcess, spare_port
from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.mqtt.link import local_host
from lowtide_aggregator.site.machine import find_mosquitto

__all__ = ["Mosquitto", "find_mosquitto"]

LOG_LINES_A_MINUTE = 10
# Mosquitto does not watch its parent. This shell ends it when the parent's pipe closes, with a
# signal that also ends one that hangs. It has nothing to save.
_TETHER = """
ulimit -n "$(ulimit -H -n)" 2>/dev/null
unset NOTIFY_SOCKET  # Only the gateway speaks to systemd.
trap '' HUP  # Until Mosquitto has its own handler, an enrolment's signal would end it.
exec 3<&0
(read -r _ <&3; kill -9 $$) >/dev/null 2>&1 &
exec "$0" -c "$1" 3<&-
"""
_ANONYMOUS = """\
listener {port} 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
log_type error
"""

log = logging.getLogger("lowtide")


class Mosquitto(BrokerProcess):
    def _launch(self) -> None:
        program = find_mosquitto()
        self.port = self.port or spare_port(self._bind)
        with self._listen():
            pass  # Mosquitto binds the ports itself. This names a busy one.
        if site := self._site:
            site.broker_tls()  # It names any damage better than Mosquitto does.
            revision = site.broker_revision()
            self._run(program, site.prepare_mosquitto(self._bind, self.port))
            if site.broker_revision() != revision:  # It was not yet listening for signals.
                site.mosquitto.reload()
        else:
            with tempfile.TemporaryDirectory() as folder:
                configuration = Path(folder, "mosquitto.conf")
                configuration.write_text(_ANONYMOUS.format(port=self.port))
                self._run(program, configuration)

    def _run(self, program: str, configuration: Path) -> None:
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _TETHER, program, configuration],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        said: deque[str] = deque(maxlen=3)
        reader = threading.Thread(target=_pass_on, args=(self._process.stdout, said), daemon=True)
        reader.start()
        deadline_s = time.monotonic() + START_S
        while not self._listening():
            if not self.alive or time.monotonic() > deadline_s:
                self.kill()
                reader.join(STOP_S)
                raise LowtideError(
                    f"Mosquitto did not start: {' '.join(said) or 'it said nothing'}"
                )
            time.sleep(0.01)

    def _listening(self) -> bool:
        try:
            for port in filter(None, (self.port, self._plain_port)):
                socket.create_connection((local_host(self._bind), port), 1).close()
        except OSError:
            return False
        return self.alive


def _pass_on(output: IO[bytes], said: deque[str]) -> None:
    """Log what Mosquitto says, but so little that a client's failures cannot fill the disk."""
    logged: set[str] = set()
    minute = 0.0
    with output:
        for line in output:
            text = line.decode(errors="replace").strip().lstrip("0123456789: ")[:300]
            said.append(text)
            if minute != (minute := time.monotonic() // 60):
                logged.clear()
            if text not in logged and len(logged) < LOG_LINES_A_MINUTE:
                logged.add(text)
                log.info("Mosquitto: %s", text)
