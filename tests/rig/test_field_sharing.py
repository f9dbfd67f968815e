"""Who gets the room when there is too little, and cars that need more than an offer."""

import pytest

from lowtide_aggregator.control.policy import Paper, Uncontrolled
from lowtide_common import messages
from lowtide_hil.rig import Auto, Car, Circuit, Limit
from tests.support.sites import add_charging, advance_until, evening, in_process_rig, live

POLICIES = {
    "auto": lambda: Auto(900),
    "paper": lambda: Paper(0.01, 50, 900),
    "uncontrolled": Uncontrolled,
}
LIMITS = {
    "total": Limit(7360),
    "phase": Limit(30_000, 32),
    "circuit": Limit(circuits=(Circuit("garage", None, 32),)),
}
MORNING = [7 * 60] * 7
TOPIC = {"kind": "topic", "topic": "cars/1/soc"}


def two_cars(policy, limit, priorities=(0, 0)):
    """Both have been charging for a while, and a slot has just begun."""
    site = in_process_rig(POLICIES[policy](), limit=LIMITS[limit])
    circuit = "garage" * (limit == "circuit")
    for name, priority in zip("ab", priorities, strict=True):
        add_charging(site, name, priority=priority, circuit=circuit)
    site.advance(960, step_s=8)
    return site


def amps(site):
    return [board.charger.offered_a for board in site.boards]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seat", [0, 1])
def test_departure_and_charge_now_decide_in_the_middle_of_a_slot(policy, limit, seat):
    site = two_cars(policy, limit)
    due, other = site.boards[seat], site.boards[1 - seat]
    other.wish(now=True)
    site.advance(20)
    assert (other.charger.offered_a, due.charger.offered_a) == (26, 6)
    before_ws = due.charger.car.delivered_ws
    due.wish(ready_at=site.time_s + 1800, energy_wh=before_ws // 3600 + 2500)
    site.advance(1800, step_s=8)
    assert due.charger.car.delivered_ws - before_ws >= 2495 * 3600


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("priorities", [(0, 1), (0, 33), (99, 100), (-100, -99)], ids=str)
def test_higher_priority_goes_first_over_the_whole_range(policy, priorities):
    site = two_cars(policy, "phase", priorities)
    for board in site.boards:
        board.wish(ready_at=site.time_s + 3 * 3600)
    site.advance(960, step_s=8)
    assert amps(site) == [6, 26]


def test_cars_do_not_wait_for_a_valley_that_their_phase_lacks():
    site = evening(in_process_rig, 18, limit=Limit(phase_a=25))
    boards = [add_charging(site, name, Car(19_000)) for name in "abc"]
    for board in boards:
        board.wish(ready_by=MORNING)
    live(site, 13)
    assert [board.charger.car.need_ws for board in boards] == [0, 0, 0]


def test_car_on_a_free_phase_wins_although_a_full_one_asks_for_more():
    site = in_process_rig(Paper(0.5, 60, 900), limit=Limit(phase_a=16))
    for name in "abcd":
        add_charging(site, name).wish(now=True)
    free = add_charging(site, "free", Car(10_000), phases=(2,))
    site.advance(960, step_s=8)
    assert free.charger.offered_a == 16


@pytest.mark.parametrize("count", [3, 8])
def test_too_little_for_all_is_shared_with_few_stops(count):
    site = evening(in_process_rig, 22, limit=Limit(7360))
    cars = [add_charging(site, f"bay-{n}", Car(40_000)).charger.car for n in range(count)]
    for board in site.boards:
        board.wish(ready_by=MORNING)
    live(site, 9, step_s=180)
    assert max(car.stops for car in cars) <= 4
    assert min(car.delivered_ws for car in cars) > sum(c.delivered_ws for c in cars) / count / 2


@pytest.mark.parametrize(("need_wh", "at_risk"), [(20_000, False), (35_000, True)])
def test_cars_that_the_limit_will_leave_short_are_told_hours_ahead(make_rig, need_wh, at_risk):
    site = make_rig(Auto(900), limit=Limit(7360))
    for name in "ab":
        add_charging(site, name, Car(need_wh)).wish(ready_at=site.time_s + 8 * 3600)
    site.advance(160, step_s=8)
    assert (site.coordinator.roster.flags & messages.AT_RISK > 0).tolist() == [at_risk] * 2


@pytest.mark.parametrize("wishes", [{}, {"car_min_a": 8}], ids=["learned", "told"])
def test_car_with_a_higher_minimum_is_offered_that_or_nothing(make_rig, wishes):
    site = make_rig(limit=Limit(20 * 230))
    board = add_charging(site, "a", Car(30_000, min_a=8), {"min_off_s": 0}, max_a=16)
    board.wish(**wishes)
    site.advance(24, step_s=4)
    site.base_w = 13 * 230
    site.advance(8 if wishes else 72, step_s=4)
    assert (board.charger.offered_a, site.coordinator.roster.state[0]) == (0, messages.WAITING)
    site.base_w = 12 * 230
    advance_until(site, lambda: board.draw_w == 8 * 230, 110, step_s=4)


def test_full_car_on_a_small_offer_is_still_found_to_be_full():
    site = in_process_rig(limit=Limit(7 * 230))
    add_charging(site, "a", Car(100), {"soc": None})
    advance_until(site, lambda: site.coordinator.roster.state[0] == messages.FULL, 300, step_s=4)


@pytest.mark.parametrize(("settings", "target_pct"), [({}, 80), ({}, 100), ({"soc": None}, 100)])
def test_car_at_its_target_preheats_from_the_wall(make_rig, settings, target_pct):
    site = evening(make_rig, 4)
    board = add_charging(site, "a", Car(15_000), settings)
    board.wish(ready_by=MORNING, target_pct=target_pct)
    live(site, 2)
    live(site, 2 / 3, step_s=60)
    car = board.charger.car
    before_ws = car.delivered_ws
    car.preheat(4000, 1200)
    live(site, 1 / 3, step_s=60)
    assert car.delivered_ws - before_ws >= 0.9 * 4000 * 1200
    assert target_pct - 0.2 <= car.soc_ppm / 10_000 <= target_pct + 2.2


def test_car_at_100_pct_balances_until_it_stops_by_itself():
    site = in_process_rig()
    board = site.add_board("a", soc=TOPIC)
    car = board.plug(Car(5000))
    for _ in range(75):
        site.publish(TOPIC["topic"], b"%d" % min(car.soc_ppm // 10_000 + 2, 100))
        site.advance(64, step_s=8)
    assert car.need_ws == 0


@pytest.mark.parametrize(("gap_s", "is_kept"), [(8, True), (280, True), (320, False)])
def test_tonights_departure_outlasts_a_short_unplug_and_a_reboot(gap_s, is_kept):
    site = in_process_rig()
    board = add_charging(site, "a")
    car, ready_at = board.charger.car, site.time_s + 7 * 3600
    board.wish(ready_at=ready_at, now=True)
    site.advance(16)
    board.cut_power()
    board.restore_power()
    site.advance(16)
    board.unplug()
    site.advance(gap_s, step_s=8)
    board.plug(car)
    site.advance(600, step_s=8)
    assert board.memory["wishes"] == ({"ready_at": ready_at} if is_kept else {})


@pytest.mark.parametrize(
    "told_pct", [(80, 80, 80), (78, 79, 80), (74, 77, 80), (85, 84, 85), (60, 70, 80)], ids=str
)
def test_soc_that_does_not_follow_the_energy_never_ends_a_charge(rig, told_pct):
    board = add_charging(rig, "a", Car(55_000), {"soc": TOPIC})
    board.wish(target_pct=80)
    for pct in told_pct:
        rig.publish(TOPIC["topic"], b"%d" % pct)
        rig.advance(96, step_s=8)
    assert board.draw_w == 7200
