"""Both brokers behind one interface, and a client that keeps what it receives."""

import queue
import socket
import time

from lowtide_aggregator.broker.embedded import EmbeddedBroker
from lowtide_aggregator.broker.mosquitto import Mosquitto

BROKERS = {"embedded": EmbeddedBroker, "mosquitto": Mosquitto}
WAIT_S = 30


def broker_class(kind, request):
    """The class for a key of BROKERS. A machine without Mosquitto skips, and CI fails."""
    if kind == "mosquitto":
        request.getfixturevalue("mosquitto_path")
    return BROKERS[kind]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, timeout_s=WAIT_S):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.005)


class Inbox:
    """An `on_message` for a Link."""

    def __init__(self):
        self._messages = queue.SimpleQueue()

    def __call__(self, topic, payload, retained):
        self._messages.put((topic, payload, retained))

    def next(self):
        return self._messages.get(timeout=WAIT_S)

    def until(self, payload):
        """Every message before the first one with `payload`."""
        messages = []
        while (message := self.next())[1] != payload:
            messages.append(message)
        return messages
