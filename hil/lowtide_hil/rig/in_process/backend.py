"""A broker that is only a few lists."""

from typing import Any

from lowtide_aggregator.control.ratings import Charger
from lowtide_hil.rig.backend import Backend
from lowtide_hil.rig.board import rig_settings
from lowtide_hil.rig.in_process.board import InProcessBoard


class InProcess(Backend):
    def __init__(self) -> None:
        self._boards: list[InProcessBoard] = []
        self._retained: dict[str, bytes] = {}
        self._is_up = True

    def add_board(self, rating: Charger, settings: dict[str, Any], now_s: int) -> InProcessBoard:
        self._boards.append(InProcessBoard(rating, rig_settings(rating) | settings, self._retained))
        self._boards[-1].set_broker(self._is_up)
        return self._boards[-1]

    def exchange(self) -> list[tuple[str, bytes]]:
        return [message for board in self._boards for message in board.run()]

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if retain and self._is_up:
            self._retained[topic] = payload
        for board in self._boards:
            board.offer(topic, payload)

    def kill_broker(self) -> None:
        self._retained.clear()
        self._set_broker(False)

    def start_broker(self) -> None:
        self._set_broker(True)

    def _set_broker(self, is_up: bool) -> None:
        self._is_up = is_up
        for board in self._boards:
            board.set_broker(is_up)
