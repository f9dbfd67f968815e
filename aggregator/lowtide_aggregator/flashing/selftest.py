"""What a board can tell of itself, its charger and its link, around a flash."""

import re
from collections.abc import Mapping
from typing import Any

from lowtide_aggregator.errors import LowtideError
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.remote import Remote

BOOT_S = 30
_STATE_S = 1  # The firmware asks the charger for its state once a second.

# The firmware takes ten seconds to call a controller silent, and says "no car" until then.
_ASK_VERSION = """\
import time
uart = machine.UART({uart}, 115200, tx={tx}, rx={rx})
heard = b''
for turn in range(50):
    if turn % 25 == 0:
        uart.write(b'$GV^35\\r')
    time.sleep_ms(20)
    heard = heard[-200:] + (uart.read() or b'')
    if b'.' in heard.split(b'$OK')[-1] and b'$OK' in heard and heard.endswith(b'\\r'):
        break
print(repr(heard))
"""


class SelfTestFailed(LowtideError):
    pass


def probe(remote: Remote, settings: Mapping[str, Any]) -> list[str]:
    """Ask what is wired to the board, and describe it."""
    return [f"Charger: {ask_charger(remote, settings['charger'])}."]


def ask_charger(remote: Remote, wiring: Mapping[str, Any]) -> str:
    if wiring["kind"] == "contact":
        return f"an enable contact on pin {wiring['pin']}, which cannot answer"
    heard = remote.run(_ASK_VERSION.format(**wiring))
    if found := re.search(rb"\$OK ([\w.-]+) (\d+\.\d+\.\d+)", heard):
        return f"OpenEVSE {found[1].decode()} answers, with RAPI {found[2].decode()}"
    return (
        f"no answer yet. Connect pin {wiring['tx']} to the controller's RX, "
        f"pin {wiring['rx']} to its TX, and the grounds"
    )


def await_boot(console: ConsolePort, name: str, slot: str) -> int:
    """Returns the free bytes that the board reports."""
    for line in console.lines(BOOT_S):
        if found := re.search(rf"self-test ok: {name} {slot}/settings\.json (\d+) bytes", line):
            return int(found[1])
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
    if event == "up":
        return f"up, over TLS to {address}"
    if "no Wi-Fi" in event:
        return "the board cannot join the Wi-Fi. Check wifi.toml, and that the network is 2.4 GHz"
    # A bare error number is a connection that nobody accepted.
    has_words = event and not re.fullmatch(r"down: OSError\(\d+,?\)", event)
    cause = f" ({event.removeprefix('down: ')})" if has_words else ""
    return f"not up yet{cause}. The board keeps trying {address}: run `lowtide serve` there"
