"""Asks an ELM327 for the SoC through a halted board, as the firmware will."""

import re
from collections.abc import Mapping
from typing import Any

from lowtide_aggregator.flashing.remote import Remote
from lowtide_aggregator.flashing.uart import Uart, wiring_cure

_USUAL_SETUP = ("ATE0", "ATH0", "ATL0", "ATSP0")
RESET_S = 2
_REPLY_S = 15  # The first request searches through the protocols.

_MOST_COMMANDS = 16
_COMMAND = r"(AT|ST)[0-9A-Z,]{1,22}|([0-9A-F]{2}){1,7}"
# Headers, raw frames, monitoring, low power, another baud rate, and the adapter's stored settings.
_UNFIT = r"AT(H1|CAF0|M[ART].*|LP|BRD.*|PP.*)|ST(M.*|S?BR.*|SLEEP.*)"


def read_setup(text: str) -> str:
    """Commands between semicolons become commands between spaces, as a board stores them."""
    commands = [] if text == "none" else text.upper().replace(" ", "").replace(";", " ").split(" ")
    commands = list(filter(None, commands))
    if len(commands) > _MOST_COMMANDS or not all(re.fullmatch(_COMMAND, each) for each in commands):
        raise ValueError(
            f"give up to {_MOST_COMMANDS} commands, such as 'ATSP7;ATCRA17FE007B', or none"
        )
    for command in commands:
        if re.fullmatch(_UNFIT, command):
            raise ValueError(f"the board could not read the adapter after {command}: leave it out")
    return " ".join(commands)


def describe(remote: Remote, soc: Mapping[str, Any]) -> str:
    uart = Uart(remote, soc, soc["baud"])
    version = _ask(uart, "ATZ", RESET_S)
    if version is None:
        return f"no answer yet. {wiring_cure(soc, 'adapter')}, and check --soc-baud"
    name = version[-1] if version else "an adapter"
    header = ["ATSH" + soc["header"]] if soc["header"] else []
    for command in (*_USUAL_SETUP, *soc["setup"].split(), *header):
        lines = _ask(uart, command, _REPLY_S)
        if lines is None or "?" in lines:
            return f"{name} answers, but does not take {command}: check the adapter's manual"
    lines = _ask(uart, soc["request"], _REPLY_S) or ["no reply"]
    percent = _percent(lines, soc)
    if percent is None:
        return (
            f"{name} answers, but {soc['request']} gives no SoC ({' / '.join(lines)[:80]}). "
            "If a car is there and awake, check --soc-request, --soc-setup and --soc-formula"
        )
    return f"{name} answers, and the car is at {percent:.1f}%"


def _ask(uart: Uart, command: str, wait_s: float) -> list[str] | None:
    """The lines before the next prompt, without what a terminal could take for a command."""
    found = uart.ask(command, rb"\A([^>]*)>", wait_s)
    if not found:
        return None
    lines = (re.sub(rb"[^ -~]", b"", line).decode().strip() for line in found[1].split(b"\r"))
    return [line for line in lines if line not in ("", command, "SEARCHING...")]


def _percent(lines: list[str], soc: Mapping[str, Any]) -> float | None:
    request = soc["request"].upper()
    echo = f"{int(request[:2], 16) + 0x40:02X}{request[2:]}"
    packed = [line.replace(" ", "") for line in lines]
    numbered = "".join(line[2:] for line in packed if line[1:2] == ":")
    value = f"{echo}.{{{2 * soc['start']}}}([0-9A-F]{{{2 * soc['length']}}})"
    found = next(filter(None, (re.match(value, data) for data in (numbered, *packed))), None)
    if not found:
        return None
    percent: float = (int(found[1], 16) * soc["multiply"] + soc["add"]) / soc["divide"]
    return percent if 0 <= percent <= 100 else None
