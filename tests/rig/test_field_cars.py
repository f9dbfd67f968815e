"""What real cars do, on MicroPython boards."""

from datetime import UTC, datetime

import pytest

from lowtide_aggregator.control.policy import Auto
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages
from lowtide_hil.rig import Car, Charger, Limit
from tests.support.sites import add_charging, advance_until, in_process_rig, watch

AMP_W = 230


def state(site, seat):
    return site.coordinator.roster.state[seat]


def test_herd_leaves_exactly_one_car_charging(make_rig):
    site = make_rig(limit=Limit(14 * AMP_W))
    boards = [add_charging(site, name, max_a=6) for name in "ab"]
    site.advance(20)
    assert [board.draw_w for board in boards] == [6 * AMP_W] * 2
    site.base_w = 3 * AMP_W
    site.advance(5)
    after = [board.draw_w for board in boards]
    assert sorted(after) == [0, 6 * AMP_W]
    site.advance(120, step_s=4)
    assert [board.draw_w for board in boards] == after


@pytest.mark.parametrize("wake_needs_s", [4, 30])
def test_sleeping_car_is_woken(rig, wake_needs_s):
    car = Car(20000, sleeps_after_s=600, wake_needs_s=wake_needs_s)
    board = add_charging(rig, "a", car)
    rig.coordinator.roster.pause(0)
    rig.advance(10)
    rig.skip(10 * 3600)
    assert car.asleep
    rig.coordinator.roster.pause(0, False)
    advance_until(rig, lambda: board.draw_w, 150)
    assert not car.asleep


def test_car_that_never_wakes_is_reported_and_its_power_goes_to_others(make_rig):
    site = make_rig(limit=Limit(32 * AMP_W))
    car = Car(20000, sleeps_after_s=1, wake_needs_s=None)
    car.asleep = True
    add_charging(site, "a", car, priority=1)
    other = add_charging(site, "b")
    advance_until(site, lambda: state(site, 0) == messages.ASLEEP, 200, step_s=2)
    advance_until(site, lambda: other.draw_w == 32 * AMP_W, 10)


def test_toggling_headroom_never_faults_the_car(make_rig):
    site = make_rig(limit=Limit(20 * AMP_W))
    car = Car(50000, faults_after_stops=10)
    add_charging(site, "a", car)
    for half_minute in range(120):
        site.base_w = (15 if half_minute % 2 else 13) * AMP_W
        site.advance(30, step_s=6)
    assert car.stops == 1
    site.base_w = 13 * AMP_W
    advance_until(site, lambda: car.draw_w, 120, step_s=4)


def test_unused_grant_goes_elsewhere_and_the_limit_holds_when_cars_resume(make_rig):
    site = make_rig(limit=Limit(36 * AMP_W))
    slow = Car(50000, 5 * AMP_W)
    nearly_done = Car(60000 * 100 // 90 // 5 + 30, 12 * AMP_W, stops_at_pct=80)
    add_charging(site, "slow", slow, max_a=12, priority=1)
    add_charging(site, "done", nearly_done, max_a=12, priority=1)
    hungry = add_charging(site, "hungry")
    site.advance(20)
    assert hungry.draw_w == 12 * AMP_W
    site.advance(120, step_s=2)
    assert (hungry.draw_w, state(site, 1)) == (30 * AMP_W, messages.FULL)
    slow.max_w, nearly_done.stops_at_pct = 12 * AMP_W, 100
    assert max(watch(site, 60) + watch(site, 2000, step_s=8)) <= 36 * AMP_W
    assert nearly_done.starts == 2


def test_car_that_plugs_in_mid_slot_is_answered_in_seconds(make_rig):
    site = make_rig(Auto(900), limit=Limit(32 * AMP_W))
    add_charging(site, "first").wish(now=True)
    late = site.add_board("late")
    site.advance(100, step_s=2)
    late.plug(Car(20000))
    late.wish(now=True)
    advance_until(site, lambda: late.draw_w, 5)
    assert site.reading().total_w <= 32 * AMP_W


def test_operator_is_told_early_of_a_car_that_will_be_short(make_rig):
    site = make_rig(Auto(900), limit=Limit(10 * AMP_W))
    add_charging(site, "a", Car(20000)).wish(ready_at=site.time_s + 3 * 3600)
    site.advance(10)
    assert not site.coordinator.roster.flags[0] & messages.AT_RISK
    advance_until(site, lambda: site.coordinator.roster.flags[0] & messages.AT_RISK, 1800, step_s=8)


TOPIC = {"kind": "topic", "topic": "cars/1/soc"}
FULL_WH = 60000 * 100 // 90


def overnight(make_rig, soc, **rating):
    """A site that jumps from slot to slot, with a deep valley just before 07:00."""
    site = make_rig(
        Auto(900),
        timing=Timing.slot_by_slot(900),
        meter_includes_chargers=False,
        start=datetime(2025, 1, 6, 18, tzinfo=UTC),
    )
    board = site.add_board(Charger("a", **rating), soc=soc)
    board.wish(ready_by=[7 * 60] * 7, target_pct=80)
    site.settle()
    return site, board


def until_morning(site, each_slot=lambda: None):
    for slot in range(13 * 4):
        site.base_w = 40000 - 600 * slot
        each_slot()
        site.settle()
        site.control()
        site.skip(900)


@pytest.mark.parametrize("said", [b"64", b"80", b"0", b'{"SOC":64.0}', b"", b"nonsense"])
@pytest.mark.parametrize("keeps_talking", [False, True])
def test_stale_soc_never_leaves_the_car_short(make_rig, said, keeps_talking):
    site, board = overnight(make_rig, TOPIC)
    site.publish("cars/1/soc", said, retain=bool(said))
    car = board.plug(Car(FULL_WH * 44 // 100))

    def publish():
        if keeps_talking:
            site.publish("cars/1/soc", b"%d" % (car.soc_ppm // 10000) if car.starts else said)

    until_morning(site, publish)
    assert car.soc_ppm >= 800_000
    if keeps_talking and said in (b"64", b"80"):
        assert car.soc_ppm < 900_000, "a live source should end the charge near the target"


STANDARD_PID = {
    "kind": "elm327", "uart": 2, "tx": 17, "rx": 16, "baud": 38400, "header": "7E2",
    "request": "015B", "start": 0, "length": 1, "multiply": 100, "add": 0, "divide": 255,
}  # fmt: skip

NEEDS_SETUP = STANDARD_PID | {
    "setup": "ATST96 ATSP7 ATCP17 ATSHFC007B ATFCSH17FC007B ATCRA17FE007B", "header": "",
    "request": "22028C", "multiply": 2, "divide": 5,
}  # fmt: skip


def test_car_that_needs_set_up_commands_is_charged_to_its_target(make_rig):
    site, board = overnight(make_rig, NEEDS_SETUP)
    car = board.plug(Car(FULL_WH // 2))
    until_morning(site)
    assert 800_000 <= car.soc_ppm <= 830_000 and "elm327" not in board.console


@pytest.mark.parametrize(
    ("setup", "is_wired", "logged"),
    [
        ("", True, "b'22028C' gave b'SEARCHING...\\rUNABLE TO CONNECT"),
        ("ATXYZ", True, "b'ATXYZ' gave b'?"),
        ("", False, "b'ATZ' gave b''"),
    ],
    ids=["car", "command", "adapter"],
)
def test_only_the_first_failure_of_an_elm327_is_logged(rig, setup, is_wired, logged):
    board = rig.add_board("a", soc=NEEDS_SETUP | {"setup": setup})
    if not is_wired:
        board.uarts[1].device = None
    board.plug(Car(20000))
    rig.advance(200, step_s=8)
    assert board.console.count("elm327:") == 1 and logged in board.console


@pytest.mark.parametrize("modulates", [True, False], ids=["openevse", "contact"])
@pytest.mark.parametrize("soc", [STANDARD_PID, TOPIC, None], ids=["elm327", "topic", "none"])
def test_every_charger_and_source_completes_a_session(make_rig, soc, modulates):
    site, board = overnight(make_rig, soc, modulates=modulates)
    car = board.plug(Car(FULL_WH // 2))
    until_morning(site, lambda: site.publish("cars/1/soc", b"%.1f" % (car.soc_ppm / 10000)))
    assert 800_000 <= car.soc_ppm <= (830_000 if soc else 1_000_000)


def test_silent_car_is_charged_and_not_polled_while_parked(make_rig):
    site, board = overnight(make_rig, STANDARD_PID)
    board.adapter.asleep = True
    car = board.plug(Car(FULL_WH // 2))
    until_morning(site)
    site.skip(900)
    polls = board.adapter.requests
    until_morning(site)
    assert (car.need_ws, board.adapter.requests) == (0, polls)


def test_car_slower_than_its_charger_is_still_ready():
    site = in_process_rig(Auto(900))
    board = site.add_board(Charger("a", phases=(1, 2, 3)))
    board.wish(ready_at=site.time_s + 8 * 3600)
    car = board.plug(Car(20000, 3680))
    for minute in range(8 * 60):
        site.base_w = 90000 - 180 * minute
        site.advance(60, step_s=10)
    assert car.need_ws == 0
