"""An OpenEVSE controller, as the installer's machine reaches it through a halted board."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import Any

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.remote import Remote
from lowtide_aggregator.flashing.uart import Uart, wiring_cure

_BAUD = 115200
_REPLY_S = 1.5  # Before it closes its relay, the controller is deaf for over a second.
_HEARTBEAT_S = 20  # What the firmware sets.
_CHARGING, _SLEEPING = 0x03, 0xFE
_HARD_FAULT, _CONNECTED = 0x0002, 0x0100


class NoAnswer(LowtideError):
    pass


@dataclass(frozen=True)
class State:
    number: int
    flags: int
    is_old: bool = False  # Before RAPI 5.0.0, there are no flags.

    @property
    def fault(self) -> str:
        if _CHARGING < self.number < _SLEEPING:
            return f"fault {self.number:02X}"
        return "a latched fault" if self.flags & _HARD_FAULT else ""

    @property
    def may_have_car(self) -> bool:
        return self.is_old or bool(self.flags & _CONNECTED)


class OpenEvse:
    def __init__(self, remote: Remote, wiring: Mapping[str, Any]) -> None:
        self._uart, self._wiring = Uart(remote, wiring, _BAUD), wiring
        self._id = 0

    def describe(self) -> list[str]:
        """Only reads."""
        firmware, protocol = self._ask("GV", at_least=2)[:2]
        lines = [f"Charger: OpenEVSE {firmware} answers, with RAPI {protocol}."]
        if fault := self.state().fault:
            lines.append(f"Warning: the controller shows {fault}, so it charges no car.")
        heartbeat = self._ask("GY")
        if not heartbeat:
            lines.append(
                "Warning: this controller has no heartbeat, so its car keeps its current if the "
                "board dies. The gateway then counts the last grant. OpenEVSE 8.2.1 and later "
                "have a heartbeat."
            )
        elif int(heartbeat[0]) not in (0, _HEARTBEAT_S):
            lines.append(
                "The board replaces the controller's heartbeat of {} s and {} A.".format(*heartbeat)
            )
        if any(map(int, self._ask("GD"))):
            lines.append(
                "Warning: the controller's delay timer is on, and fights the board: "
                "turn it off in the charger's menu."
            )
        return lines

    def state(self) -> State:
        values = self._ask("GS", at_least=2)
        if len(values) < 4:
            return State(int(values[0]), 0, is_old=True)
        return State(int(values[0], 16), int(values[3], 16))

    def most_a(self) -> int:
        """Its stored current. Before RAPI 5.0.0, it tells only the most that could be stored."""
        return int(self._ask("GC", at_least=2)[:4][-1])

    def release(self) -> str:
        """Undo all that the firmware sets. Returns a fault, if there is one, which stays."""
        self._ask("SY 0 0")
        state = self.state()
        if not state.is_old:
            self._ask(f"SC {self.most_a()} V")
        if state.is_old and not state.fault:
            self._uart.send(_frame("FR"))  # Only a restart brings its stored current back.
        elif not state.fault:
            self._ask("FE")
        return state.fault

    def _ask(self, command: str, at_least: int = 0) -> list[str]:
        """The values of the reply. A command that the controller lacks gives none."""
        self._id += 1
        reply = rb"(\$[ON]K([ \w.-]*) :%02X)\^(\w\w)" % self._id
        found = self._uart.ask(_frame(f"{command} :{self._id:02X}"), reply, _REPLY_S)
        is_whole = found and _checksum(found[1]).encode() == found[3]
        if not (found and is_whole and len(found[2].split()) >= at_least):
            raise NoAnswer(wiring_cure(self._wiring, "controller"))
        return found[2].decode().split()


def _frame(command: str) -> str:
    return f"${command}^{_checksum(f'${command}'.encode())}"


def _checksum(frame: bytes) -> str:
    return f"{reduce(xor, frame):02X}"
