"""The embedded broker, in a process of its own so that a flood cannot hold up the gateway."""

import json
import os
import select
import subprocess
import sys

from lowtide_aggregator.broker.process import START_S, BrokerProcess
from lowtide_aggregator.errors import LowtideError


class EmbeddedBroker(BrokerProcess):
    def _launch(self) -> None:
        with self._listen() as listeners:
            descriptors = [listener.fileno() for listener in listeners]
            site = str(self._site.path) if self._site else None
            arguments = json.dumps(
                {"parent": os.getpid(), "descriptors": descriptors, "site": site}
            )
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "lowtide_aggregator.broker.child", arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                pass_fds=descriptors,
                start_new_session=True,
            )
        assert self._process.stdout
        with self._process.stdout as output:
            has_spoken = select.select([output], [], [], START_S)[0]
            said = output.readline().decode(errors="replace").strip() if has_spoken else ""
        if said != "ready":
            raise LowtideError(f"the embedded broker did not start: {said or 'it gave no reason'}")
