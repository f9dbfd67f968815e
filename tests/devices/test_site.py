"""The rig's own physics. No result here depends on how well the gateway controls."""

import math
from functools import partial

import pytest

from lowtide_aggregator.errors import InputError
from lowtide_common import messages
from lowtide_hil.rig import (
    Battery,
    Car,
    Charger,
    Circuit,
    Limit,
    Meter,
    Reading,
    Rig,
    Wiring,
)
from lowtide_hil.rig import rig as rig_module
from tests.support.sites import decoded, in_process_rig

ALL = (1, 2, 3)
near = partial(pytest.approx, abs=0.01)
on_both = pytest.mark.parametrize("backend", ["in-process", "micropython"])


def charging(rig, enrolled, wiring=None, circuit="", name="a", **car):
    """A charger of 16 A that goes to its fallback, with no gateway to have a say."""
    rig.kill_aggregator()
    board = rig.add_board(Charger(name, 16, 16, enrolled, circuit=circuit), wiring)
    board.plug(Car(50_000, 22_000, **car))
    rig.advance(200, step_s=4)
    return board


class Listener:
    """An aggregator that only takes readings."""

    outbox = ()

    def __init__(self, rig):
        self.readings = []
        rig.start_aggregator(self)

    def read(self, reading, now_s):
        self.readings.append((now_s, reading))

    def enrol(self, *_): ...

    def tick(self, *_): ...


@pytest.mark.parametrize(
    ("grid", "volts", "wired", "car_phases", "total_w", "phase_a"),
    [
        ("three-phase", 230, (2,), None, 3680, (0, 16, 0)),
        ("three-phase", 230, (3, 1, 2), None, 11_040, (16, 16, 16)),
        ("three-phase", 230, (3, 1, 2), 2, 7360, (16, 0, 16)),
        ("three-phase", 230, (3, 1, 2), 1, 3680, (0, 0, 16)),
        ("split-phase", 120, (1, 2), 1, 3840, (16, 16, 0)),
        ("split-phase", 120, (2,), None, 1920, (0, 16, 0)),
        ("no-neutral", 230, (2, 3), None, 3680, (0, 16, 16)),
        ("no-neutral", 230, (3, 1, 2), None, 6374, (16, 16, 16)),
        ("no-neutral", 230, (3, 1, 2), 1, 3680, (16, 0, 16)),
    ],
)
def test_current_flows_where_the_charger_is_wired(grid, volts, wired, car_phases, total_w, phase_a):
    with in_process_rig(limit=Limit(volts=volts, grid=grid)) as rig:
        board = charging(rig, (1, 2), Wiring(wired), phases=car_phases)
        assert (rig.reading().total_w, rig.reading().phase_a) == (total_w, near(phase_a))
        assert (board.rating.neutral, board.wiring.phases) == (grid != "no-neutral", wired)


def test_currents_add_as_phasors_without_a_neutral():
    with in_process_rig(limit=Limit(grid="no-neutral")) as rig:
        charging(rig, (1, 2))
        charging(rig, (2, 3), name="b")
        assert rig.reading().phase_a == near((16, 16 * math.sqrt(3), 16))
        charging(rig, (3, 1), name="c")
        rig.base_w = -3 * 3680
        assert rig.reading().phase_a == near((0, 0, 0))


def test_uneven_base_load_comes_on_top_and_export_is_negative():
    with in_process_rig() as rig:
        rig.base_w, rig.base_a = -3 * 5 * 230, (2, 14, 2)
        assert (rig.reading().total_w, rig.reading().phase_a) == (690, near((-3, 9, -3)))


@on_both
def test_board_reports_its_one_ammeter_times_its_enrolment(backend):
    with Rig(backend=backend, meter_includes_chargers=False) as rig:
        rig.volts, rig.traffic = 240, []
        board = rig.add_board(Charger("a", 16, phases=ALL), Wiring((2, 3, 1), ammeter=1.1))
        board.plug(Car(50_000, phases=1))
        rig.advance(10)
        assert (board.draw_w, rig.reading().phase_a) == (16 * 240, near((0, 16, 0)))
        assert decoded(rig.traffic, messages.Status)[-1][1].draw_w == round(17.6 * 690)


def test_voltage_changes_power_and_not_current():
    with in_process_rig() as rig:
        board = charging(rig, (1,))
        rig.volts = 207
        rig.advance(1)
        assert (board.draw_w, rig.reading().phase_a) == (16 * 207, near((16, 0, 0)))


def test_a_circuit_carries_all_that_is_wired_below_it():
    circuits = (Circuit("garage"), Circuit("bay", parent="garage"), Circuit("carport"))
    with in_process_rig(limit=Limit(circuits=circuits)) as rig:
        rig.base_w, rig.circuits["garage"].base_w, rig.circuits["bay"].base_a = 100, 20, (1, 0, 0)
        board = charging(rig, (1,), Wiring(circuit="bay"), circuit="carport")

        def totals_w():
            return [rig.reading(circuit=name).total_w for name in ("", *rig.circuits)]

        assert totals_w() == [4030, 3930, 3910, 0]
        assert rig.reading(False, "garage").total_w == 250
        rig.rewire(board, Wiring())
        assert totals_w() == [4030, 250, 230, 3680]


def test_only_circuits_with_a_meter_are_read():
    circuits = (Circuit("garage", includes_chargers=True), Circuit("carport"))
    with in_process_rig(limit=Limit(circuits=circuits)) as rig:
        rig.circuits["garage"].meter = lambda _: Reading(5)
        listener = Listener(rig)
        rig.advance(1)
        assert [each for _, each in listener.readings] == [
            Reading(5, circuit="garage"),
            Reading(0, (0, 0, 0)),
        ]


def test_slow_meter_reports_seldom_and_late():
    with in_process_rig() as rig:
        rig.meter = Meter(period_s=10, delay_s=5, total_only=True)
        listener = Listener(rig)
        for second in range(1, 31):
            rig.base_w = second
            rig.advance(1)
        assert listener.readings == [(at_s, Reading(at_s - 5)) for at_s in (6, 10, 20, 30)]


def test_battery_hides_load_up_to_its_power_until_it_is_empty():
    with in_process_rig() as rig:
        rig.battery, rig.base_w = Battery(5000, capacity_wh=100, delay_s=2), 3600
        rig.advance(1)
        assert rig.reading().total_w == pytest.approx(3600, abs=15)
        rig.advance(1)
        assert 0 < abs(rig.reading().total_w) <= 15
        rig.base_w = 6000
        rig.advance(2)
        assert rig.reading().total_w == 1000
        rig.advance(80, step_s=8)
        assert (rig.reading().total_w, rig.battery.stored_wh) == (6000, 0)
        rig.base_w = -3600
        rig.advance(12)
        assert rig.battery.stored_wh == pytest.approx(10, abs=0.1)


def test_restarted_gateway_knows_only_the_boards_that_have_run(monkeypatch):
    with in_process_rig() as rig:
        rig.add_board("mounted")
        rig.add_board("boxed").cut_power()
        rig.advance(5)
        given = {}
        monkeypatch.setattr(rig_module, "Coordinator", lambda *_, **options: given.update(options))
        rig.start_aggregator()
        assert given["open_grants_w"] == {"mounted": 7360}


@pytest.mark.parametrize(
    ("grid", "wiring", "words"),
    [
        ("three-phase", Wiring((1, 1)), "each once"),
        ("split-phase", Wiring((3,)), r"lines \(1, 2\)"),
        ("no-neutral", Wiring((1,)), "at least 2"),
        ("three-phase", Wiring(circuit="shed"), "no circuit 'shed'"),
    ],
)
def test_wiring_that_cannot_be_built_is_refused(grid, wiring, words):
    with in_process_rig(limit=Limit(grid=grid)) as rig, pytest.raises(InputError, match=words):
        rig.add_board("a", wiring)
