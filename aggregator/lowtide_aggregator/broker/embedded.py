"""The embedded broker, in a process of its own so that a flood cannot hold up the gateway."""

import json
import os
import select
import subprocess
import sys
from typing import Self

from lowtide_aggregator.broker.process import START_S, BrokerProcess, listen
from lowtide_aggregator.errors import LowtideError


class EmbeddedBroker(BrokerProcess):
    @classmethod
    def open(cls, port: int = 0) -> Self:
        """An anonymous, plain broker on loopback, not yet started."""
        return cls(port)

    def _launch(self) -> None:
        with listen("127.0.0.1", self.port) as listener:
            self.port = listener.getsockname()[1]
            arguments = json.dumps({"parent": os.getpid(), "plain": listener.fileno()})
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "lowtide_aggregator.broker.child", arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )
        assert self._process.stdout
        with self._process.stdout as output:
            if not (select.select([output], [], [], START_S)[0] and output.readline()):
                raise LowtideError("the embedded broker did not start: see the messages above")
