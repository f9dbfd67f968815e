"""The driver against the emulated controller, on a line that loses frames."""

import importlib
import random
import sys
from types import SimpleNamespace

import pytest

from lowtide_common import messages
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.evse_controller import State
from lowtide_hil.rig.devices.openevse import OpenEvse

SETTINGS = {"step_w": 230, "fallback_a": 0, "charger": {"uart": 1, "tx": 4, "rx": 5}}
DRIVER = "lowtide_edge.chargers.openevse"
PASSES = 25  # In a second.


class Bench:
    """It is the driver's UART too."""

    def __init__(self):
        self.evse, self.written, self.now_s = OpenEvse(), [], 0
        self.is_lost = lambda: False

    def boot(self):
        self.driver = importlib.import_module(DRIVER).Driver(SETTINGS)

    def write(self, data):
        self.written.append(data[1:3].decode())
        if not self.is_lost():
            self.evse.receive(data)

    def read(self):
        data = self.evse.take_output()
        return None if self.is_lost() else data

    def run(self, seconds):
        for _ in range(seconds):
            for _ in range(PASSES):
                self.driver.poll(self.now_s)
            self.evse.advance(1)
            self.now_s += 1


@pytest.fixture
def bench(monkeypatch):
    bench = Bench()
    monkeypatch.setitem(sys.modules, "machine", SimpleNamespace(UART=lambda *_, **__: bench))
    bench.boot()
    yield bench
    del sys.modules[DRIVER]


def test_nothing_is_written_to_a_controller_that_has_not_been_read(bench):
    bench.is_lost = lambda: True
    bench.run(30)
    bench.driver.stop()
    assert set(bench.written) == {"GS"}


def test_firmware_that_stops_leaves_a_fault_showing(bench):
    bench.evse.plug(Car(20000))
    bench.driver.offer(16)
    bench.run(2)
    bench.evse.fault(State.GFCI)
    bench.run(1)
    bench.driver.stop()
    assert bench.evse.state == State.GFCI


def test_fault_that_comes_with_a_pause_is_read_first(bench):
    bench.evse.plug(Car(20000))
    bench.driver.offer(16)
    bench.run(2)
    bench.evse.fault(State.NO_GROUND)
    bench.driver.offer(0)
    bench.run(1)
    assert (bench.evse.state, bench.driver.fault) == (State.NO_GROUND, "controller state 07")


def test_relay_check_is_not_cut_short_by_a_loop_that_stalls(bench):
    bench.evse.plug(Car(20000))
    bench.run(2)
    bench.evse.welded = True
    bench.evse.unplug()
    while bench.driver.plugged:
        bench.driver.poll(bench.now_s)
    bench.evse.advance(7)
    bench.now_s += 7
    bench.run(4)
    assert bench.driver.fault == "controller state 08"


@pytest.mark.parametrize("seed", range(20))
def test_lost_frames_and_boots_never_pass_for_the_button_or_lose_the_heartbeat(bench, seed):
    chance, evse = random.Random(seed), bench.evse
    bench.is_lost = lambda: chance.random() < 0.1
    for _ in range(60):
        match chance.randrange(8):
            case 0:
                evse.unplug() if evse.car else evse.plug(Car(20000))
            case 1:
                bench.driver.stop()
                bench.boot()
            case 2:
                evse.reboot()
            case _:
                bench.driver.offer(chance.choice([0, 6, 16]))
        bench.run(chance.randrange(4))
        assert not bench.driver.flags & (messages.STOPPED | messages.NO_HEARTBEAT)
    bench.is_lost = lambda: False
    evse.plug(Car(20000))
    bench.run(4)
    assert (evse.offered_a, evse.heartbeat_s) == (bench.driver.amps, 20)
    assert bench.driver.obeys()
