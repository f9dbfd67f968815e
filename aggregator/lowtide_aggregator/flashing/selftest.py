"""What a board says on its console in the seconds after a flash."""

import re
from dataclasses import dataclass

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.console import Console

BOOT_S = 30


class SelfTestFailed(LowtideError):
    pass


@dataclass
class Findings:
    link: str = ""  # "up", or why it is down.
    state: str = ""  # The last state line.

    def summary(self, address: str) -> list[str]:
        if self.link == "up":
            link = f"up, over TLS to {address}."
        elif "no Wi-Fi" in self.link:
            link = "the board cannot join the Wi-Fi. Check wifi.toml, and flash again."
        else:
            cause = f" ({self.link})" if self.link else ""
            link = (
                f"not up yet{cause}. The board keeps trying {address}, "
                "and joins once `lowtide serve` runs there."
            )
        return [f"Charger: {self.state or 'nothing heard yet'}.", f"Link: {link}"]


def await_boot(console: Console, name: str, slot: str) -> int:
    """Returns the free bytes that the board reports."""
    for line in console.lines(BOOT_S):
        if found := re.search(rf"self-test ok: {name} {slot}/settings\.json (\d+) bytes", line):
            return int(found[1])
        if "is damaged:" in line and "memory.json" not in line:
            raise SelfTestFailed(line.partition("is damaged: ")[2].partition(". Run")[0])
    raise SelfTestFailed(f"it said nothing of it in {BOOT_S} s")


def watch(console: Console, wait_s: float) -> Findings:
    """Listen until the link has succeeded or failed and a charger has shown itself, or `wait_s`."""
    findings = Findings()
    for line in console.lines(wait_s) if wait_s else ():
        text = line.partition("] ")[2].strip()
        if line.startswith("Traceback"):
            raise SelfTestFailed("the firmware crashed just after it")
        if text.startswith("link "):
            findings.link = text.removeprefix("link ").removeprefix("down: ")
        elif re.match(r"[a-z ]+, \d+ A, on ", text):
            findings.state = re.sub(r"(on \w+) ", r"\1: ", text)
        # A silent controller also reads as "no car", until it becomes a fault.
        if findings.link and findings.state and not findings.state.startswith("no car"):
            break
    return findings
