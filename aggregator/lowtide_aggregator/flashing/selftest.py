"""What a board can tell of itself, its charger and its link, around a flash."""

import re
from collections.abc import Mapping
from typing import Any

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing import elm327
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.openevse import NoAnswer, OpenEvse
from lowtide_aggregator.flashing.remote import Remote

BOOT_S = 30
_STATE_S = 1  # The firmware asks the charger for its state once a second.


class SelfTestFailed(LowtideError):
    pass


def probe(remote: Remote, settings: Mapping[str, Any]) -> list[str]:
    """Ask what is wired to the board, and describe it."""
    lines = _ask_charger(remote, settings["charger"])
    if (soc := settings.get("soc")) and soc["kind"] == "elm327":
        lines.append(f"SoC source: {elm327.describe(remote, soc)}.")
    return lines


def _ask_charger(remote: Remote, wiring: Mapping[str, Any]) -> list[str]:
    """The firmware takes ten seconds to call a controller silent, and says "no car" until then."""
    if wiring["kind"] == "contact":
        return [f"Charger: an enable contact on pin {wiring['pin']}, which cannot answer."]
    try:
        return OpenEvse(remote, wiring).describe()
    except NoAnswer as cure:
        return [f"Charger: no answer yet. {cure}."]


def await_boot(console: ConsolePort, name: str, slot: str) -> int:
    """Returns the free bytes that the board reports."""
    for line in console.lines(BOOT_S):
        if found := re.search(rf"self-test ok: {name} {slot}/settings\.json (\d+) bytes", line):
            return int(found[1])
        if "is out of memory:" in line:
            raise SelfTestFailed("the board ran out of memory")
        if "is damaged:" in line and "memory.json" not in line:
            raise SelfTestFailed(line.partition("is damaged: ")[2].partition(". Run")[0])
    raise SelfTestFailed(f"the board said nothing of it in {BOOT_S} s")


def watch(console: ConsolePort, wait_s: float, address: str) -> list[str]:
    """Listen until the link's first attempt has ended, and describe the state and the link."""
    lines = []
    for line in console.lines(wait_s):
        lines.append(line)
        if "] link " in line:
            lines += console.lines(_STATE_S)
            break
    log = "\n".join(lines)
    if "Traceback" in log:
        raise LowtideError(
            "the firmware crashed after its self-test, and now charges on its fallback. "
            f"Its console said:\n{log[log.index('Traceback') :]}"
        )
    states = re.findall(r"\] ([a-z ]+, \d+ A, on \w+) ?(.*)", log)
    said = [f"State: {': '.join(filter(None, state))}." for state in states[-1:]]
    return [*said, f"Link: {_link(re.findall('] link (.*)', log), address)}."]


def _link(events: list[str], address: str) -> str:
    event = events[-1] if events else ""
    if event.startswith("up"):  # The free memory may follow.
        return f"up, over TLS to {address}{event.removeprefix('up')}"
    if "no Wi-Fi" in event:
        return "the board cannot join the Wi-Fi. Check wifi.toml, and that the network is 2.4 GHz"
    # A bare error number is a connection that nobody accepted.
    has_words = event and not re.fullmatch(r"down: OSError\(\d+,?\)", event)
    cause = f" ({event.removeprefix('down: ')})" if has_words else ""
    return f"not up yet{cause}. The board keeps trying {address}: run `lowtide serve` there"
