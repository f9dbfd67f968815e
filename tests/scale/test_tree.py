"""Sub-aggregators on the real decision code, judged by what cars draw.

`Node.run` checks every level's limit at every second.
"""

import random
from functools import partial

import pytest

from lowtide_aggregator.control.coordinator import Coordinator
from lowtide_aggregator.control.metering.supply import Supply
from lowtide_aggregator.control.policy import Auto, Paper, Uncontrolled
from lowtide_aggregator.control.ratings import Limit
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages, topics
from lowtide_hil.rig import Car
from tests.scale.tree_model import CAR_W, SLOT_S, Node
from tests.support.sites import decoded

POLICIES = {
    "uncontrolled": Uncontrolled,
    "paper": partial(Paper, 0.005, 10, SLOT_S),
    "auto": partial(Auto, SLOT_S),
}


def three_sites(limit_w=60000, fallback_a=12, cars=5, own_limit_w=None, policy=Uncontrolled):
    root = Node(Limit(limit_w), policy)
    for name in "abc":
        site = root.add_site(name, fallback_a, Limit(own_limit_w))
        for index in range(cars):
            site.add_car(50000 - 1000 * index, fallback_a=6 * bool(fallback_a))
    return root


def starts(node):
    return sum(board.charger.car.starts for board in node.cars())


def dropping(kind):
    return lambda _, payload: () if isinstance(messages.decode(payload), kind) else (0,)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("policy", POLICIES)
def test_three_sites_draw_what_one_flat_aggregator_grants(policy, seed):
    draw = random.Random(seed)
    limit = Limit(draw.randrange(50000, 90000) if seed % 2 or policy == "uncontrolled" else None)
    flat, tree = Node(limit, POLICIES[policy]), Node(limit, POLICIES[policy])
    flat.base_w = tree.base_w = 20000
    for name in "abc":
        site = tree.add_site(name)
        for index in range(7):
            car = (draw.randrange(5000, 50000), f"{name}{index}", draw.randrange(3, 14) * 3600)
            flat.add_car(*car), site.add_car(*car)
    flat.run(SLOT_S), tree.run(SLOT_S)
    flat.run_to(50), tree.run_to(50)
    assert 3 * CAR_W < flat.cars_w < 18 * CAR_W
    assert abs(tree.cars_w - flat.cars_w) <= CAR_W


def test_a_site_sends_one_sum_for_each_round_and_no_name():
    root = Node(Limit(30000), POLICIES["auto"])
    site = root.add_site("annex")
    for index in range(8):
        site.add_car(20000 + 3000 * index, f"private-{index}", 8 * 3600)
    root.run_to(SLOT_S - 1)
    site.crossed.clear()
    root.run_to(SLOT_S - 1)
    up = [(topic, payload) for topic, payload in site.crossed if topic.startswith(topics.UP)]
    assert {topic for topic, _ in up} == {topics.UP + "annex"}
    assert not any(b"private" in payload for _, payload in up)
    rounds = [answer.round for _, answer in decoded(up, messages.Answer)]
    assert rounds in ([1], [1, 2], [1, 2, 3])
    assert root.aggregator.policy.outlook_w().sum() > 8 * 20000  # The plans went up, as a sum.


def test_what_one_site_cannot_take_under_its_own_limit_goes_to_the_others():
    root = Node(Limit(50000))
    narrow, wide = root.add_site("narrow", limit=Limit(15000)), root.add_site("wide")
    narrow.base_w = 5000
    for _ in range(6):
        narrow.add_car(), wide.add_car()
    root.run(SLOT_S + 50)
    assert 10000 - CAR_W < narrow.cars_w <= 10000
    assert root.cars_w > 45000 - 2000


def test_under_its_own_limit_a_site_serves_its_most_urgent_cars():
    root = Node(policy=partial(Paper, 0.0001, 0, SLOT_S))  # All far above the parent's ladder.
    site = root.add_site("annex", limit=Limit(2 * CAR_W))
    boards = [site.add_car(30000 + 2000 * index) for index in range(6)]
    root.run(SLOT_S + 50)
    assert [board.draw_w for board in boards] == [*[6 * 230] * 4, 8 * 230, CAR_W]


def test_a_cut_site_keeps_to_its_budget_and_rejoins_by_itself():
    root = three_sites(120000)
    root.run(SLOT_S + 50)
    cut, budget_w = root.sites[0], root.sites[0].seat.fallback_w
    assert cut.cars_w == 5 * CAR_W
    cut.bridged = False
    root.run(24)
    for _ in range(2 * SLOT_S):
        assert 0 < cut.cars_w <= budget_w
        root.run(1)
    assert [site.cars_w for site in root.sites[1:]] == [5 * CAR_W] * 2
    cut.bridged = True
    root.run(30)
    assert cut.cars_w == 5 * CAR_W


def test_a_cut_site_leaves_its_share_to_the_others():
    root = three_sites()
    root.run(SLOT_S + 50)
    cut = max(root.sites, key=lambda site: site.cars_w)
    cut.bridged = False
    root.run(2 * SLOT_S)
    # The parent counts the budget, and also meters the cut site's cars as base load.
    assert root.cars_w > 60000 - cut.seat.fallback_w - 2000


def test_a_dead_gateway_of_a_site_breaks_no_limit():
    root = three_sites()
    root.run(SLOT_S + 50)
    dead = max(root.sites, key=lambda site: site.cars_w)
    dead.kill_aggregator()
    root.run(SLOT_S)
    assert dead.cars_w == 5 * 6 * 230


@pytest.mark.parametrize("level", [0, 1])
def test_a_quick_restart_at_either_level_stops_no_car(level):
    root = three_sites(120000)
    root.run(SLOT_S + 40)
    node, before = root.nodes()[level], starts(root)
    node.kill_aggregator()
    root.run(3)
    node.start_aggregator()
    root.run(SLOT_S)
    assert (root.cars_w, starts(root)) == (15 * CAR_W, before)


def test_a_long_outage_of_the_parent_breaks_no_limit():
    root = three_sites()
    root.run(SLOT_S + 50)
    root.kill_aggregator()
    root.run(SLOT_S)
    assert all(0 < site.cars_w <= site.seat.fallback_w for site in root.sites)
    root.start_aggregator()
    root.run(SLOT_S + 50)
    assert root.cars_w > 60000 - 2 * CAR_W


@pytest.mark.parametrize("kind", [messages.Call, messages.Answer, messages.Ladder, messages.Award])
def test_a_lost_message_of_the_auction_is_made_up_for_within_the_slot(kind):
    root = Node(Limit(80000), POLICIES["paper"])
    lossy = root.add_site("lossy")
    root.add_site("other").add_car(10000)
    for index in range(8):
        lossy.add_car(20000 + 1000 * index)
    root.run(SLOT_S + 50)
    usual_w = lossy.cars_w
    root.run_to(SLOT_S - 1)
    lossy.bridge.meddler = dropping(kind)
    root.run(2)
    lossy.bridge.meddler = None
    root.run_to(50)
    assert usual_w > 3 * CAR_W
    assert abs(lossy.cars_w - usual_w) <= CAR_W


@pytest.mark.parametrize("seed", range(2))
def test_lost_late_and_repeated_messages_on_the_bridges_break_no_limit(seed):
    draw = random.Random(seed)
    root = three_sites(55000, own_limit_w=32000, policy=POLICIES["paper" if seed % 2 else "auto"])

    def meddler(_topic, _payload):
        return draw.choices(
            [(0,), (), (draw.randint(1, 6),), (0, draw.randint(1, 60))], (9, 2, 2, 1)
        )[0]

    for site in root.sites:
        site.bridge.meddler = meddler
    for _ in range(20):
        root.run(draw.randint(5, 40))
        node, event = draw.choice(root.nodes()), draw.random()
        if event < 0.4:
            node.bridged = not node.bridged
        elif event < 0.6:
            node.kill_aggregator() if node.aggregator else node.start_aggregator()
        elif event < 0.7:
            node.start_aggregator()
    for node in root.nodes():
        node.bridged, node.bridge.meddler = True, None
        node.aggregator or node.start_aggregator()
    root.run(2 * SLOT_S + 50)
    assert root.cars_w > 55000 - 2 * CAR_W


def test_a_car_that_comes_in_the_middle_of_a_slot_starts_without_slowing_others():
    root = three_sites(150000)
    *earlier, late = root.sites[0].boards
    late.unplug()
    root.run(SLOT_S + 40)
    late.plug(Car(20000, CAR_W))
    for _ in range(20):
        root.run(1)
        assert [board.draw_w for board in earlier] == [CAR_W] * 4
    assert late.draw_w == CAR_W


def test_a_silent_board_does_not_make_its_site_miss_the_parents_round():
    root = three_sites(120000)
    root.run(2 * SLOT_S - 1)
    before = starts(root)
    root.sites[0].boards[0].cut_link()
    root.run(10)
    assert root.aggregator.market.rounds.missed == 0
    assert all(board.draw_w for board in root.sites[0].boards[1:])
    assert starts(root) == before


def test_a_site_runs_alone_under_a_parent_with_another_slot_length(caplog):
    root = three_sites(120000)
    supply = Supply(root.limit, True)
    root.start_aggregator(Coordinator([], Uncontrolled(), supply, Timing(SLOT_S // 2), epoch=9))
    root.run(SLOT_S + 50)
    assert all(0 < site.cars_w <= site.seat.fallback_w for site in root.sites)
    assert "the parent has slots of 60 s" in caplog.text


def test_a_site_whose_meter_fails_gives_its_share_back():
    root = three_sites()
    root.run(SLOT_S + 50)
    blind = max(root.sites, key=lambda site: site.cars_w)
    blind.meter = lambda _: None
    root.run(2 * SLOT_S)
    assert blind.cars_w <= blind.seat.fallback_w
    assert root.aggregator.market.rounds.missed == 0
    assert root.cars_w > 60000 - CAR_W


def test_a_site_with_every_car_on_one_phase_keeps_the_parents_phase_limit():
    root = Node(Limit(phase_a=80))
    lopsided = root.add_site("lopsided")
    for _ in range(3):
        lopsided.add_car(phases=(1,))
    root.run(SLOT_S + 50)
    assert lopsided.cars_w > CAR_W


def test_a_lone_single_phase_car_gets_full_current_under_a_parents_phase_limit():
    root = Node(Limit(phase_a=100))
    board = root.add_site("annex").add_car()
    root.run(SLOT_S + 50)
    assert board.draw_w == CAR_W


def test_three_levels_keep_every_limit_through_silence_and_a_cut():
    root = Node(Limit(70000), POLICIES["paper"])
    for name in "ab":
        middle = root.add_site(name, 20, Limit(45000))
        middle.add_car()
        for leaf in (middle.add_site(name + each, 10, Limit(25000)) for each in "xy"):
            for index in range(4):
                leaf.add_car(50000 - 1000 * index)
    root.run(2 * SLOT_S - 1)
    assert root.cars_w > 70000 - CAR_W
    root.sites[0].sites[0].boards[0].cut_link()
    root.run(20)
    assert root.aggregator.market.rounds.missed == 0
    root.sites[0].bridged = False
    root.run(SLOT_S)
    assert 0 < root.sites[0].cars_w <= root.sites[0].seat.fallback_w
    root.sites[0].bridged = True
    root.run(2 * SLOT_S)
    assert root.cars_w > 70000 - CAR_W
