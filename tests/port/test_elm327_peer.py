"""The ELM327 driver, on MicroPython, against the independent ELM327-emulator package."""

import subprocess
import sys

import pytest

from lowtide_aggregator.flashing import firmware
from lowtide_hil.rig import micropython
from tests.rig.test_field_cars import STANDARD_PID

PEER = """
import sys
from elm import Elm
peer = Elm()
peer.set_sorted_obd_msg("car")
print("port", peer.get_pty(), flush=True)  # Before its thread starts to log to the same pipe.
with peer:
    sys.stdin.read()
"""

BOARD = """
import select, sys, time

class UART:
    def __init__(self, *_, **__):
        self.file = open(sys.argv[1], "r+b")
        self.poll = select.poll()
        self.poll.register(self.file, select.POLLIN)
        self.write = self.file.write

    def read(self):
        return self.file.read(1) if self.poll.poll(10) else None

class machine:
    UART = UART

class Session:
    delivered_ws, soc_fresh = 0, False

    def take_soc(self, soc_ppm, fresh):
        print(soc_ppm)
        sys.exit()

sys.modules["machine"] = machine
from lowtide_edge.soc.elm327 import Source
source, session = Source(%r), Session()
while not (source._tries and not source._sent and not source._queue):
    source.poll(0, session)
print("unknown")
"""


@pytest.mark.parametrize(
    ("header", "setup"), [("7E2", ""), ("7E0", ""), ("", "ATSP6 ATST96 ATSH7E2 ATFCSH7E2")]
)
def test_driver_reads_the_soc_or_learns_that_there_is_none(tmp_path, header, setup):
    roots = ":".join(str(path.parents[1]) for path in firmware.sources().values())
    (tmp_path / "board.py").write_text(BOARD % (STANDARD_PID | {"header": header, "setup": setup}))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PEER], cwd=tmp_path, **pipes) as peer:
        try:
            port = next(line for line in peer.stdout if line.startswith("port ")).split()[1]
            command = [
                *micropython.command(),
                tmp_path / "board.py",
                port,
            ]
            said = subprocess.check_output(
                command, env={"MICROPYPATH": roots}, text=True, timeout=60
            )
        finally:
            peer.kill()
    if header == "7E0":
        assert said == "[0] elm327: b'015B' gave b'NO DATA\\r\\r>'\nunknown\n"
    else:
        assert int(said) in {value * 1_000_000 // 255 for value in range(0x92, 0x9F)}
