"""Updates over the air for the boards of a lock-step rig."""

import json
from unittest.mock import Mock

from lowtide_aggregator.flashing import slots
from lowtide_aggregator.flashing.bundle import Bundle
from lowtide_aggregator.flashing.rollout import Rollout
from lowtide_aggregator.flashing.transfer import Transfer

FIRST_SERIAL = 100


class Air:
    def __init__(self, rig, key):
        self.rig, self.key, self.said, self._settings = rig, key, [], {}
        rig.traffic = []

    def seal(self, board):
        """Give it what a flash by cable would."""
        self._settings[board] = json.loads((board.flash / "slot1/settings.json").read_bytes())
        for name, content in self.bundle(board).slot(FIRST_SERIAL).items():
            (board.flash / "slot1" / name).write_bytes(content)
        return board

    def bundle(self, board, files=None, wishes=None, **changes):
        contents = slots.contents(self._settings[board] | changes) | (files or {})
        return Bundle(board.rating.name, contents, wishes or {}, self.key)

    def rollout(self, *bundles):
        return Rollout(Transfer(bundle, Mock(), self.said.append) for bundle in bundles)

    def exchange(self, rollout, turns=100):
        """Carry messages to and fro, with no time passing."""
        for _ in range(turns):
            heard, self.rig.traffic = self.rig.traffic, []
            for topic, payload in heard:
                rollout.receive(topic, payload, self.rig.now_s)
            if not (due := rollout.tick(self.rig.now_s)):
                return
            for message in due:
                self.rig.publish(*message)
            self.rig.settle()

    def run(self, *bundles, step_s=2):
        """The outcomes of a whole rollout."""
        rollout = self.rollout(*bundles)
        while not rollout.is_over:
            self.exchange(rollout)
            self.rig.advance(step_s, step_s)
        return [transfer.outcome for transfer in rollout.transfers]


def running(board):
    """The slot that the board last started, and its settings."""
    slot = board.console.rpartition("self-test ok: ")[2].split()[1]
    return slot.partition("/")[0], json.loads((board.flash / slot).read_bytes())
