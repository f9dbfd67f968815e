"""The aggregator against boards that are slow, absent, repetitive or wrong."""

import logging
import random
import struct

import pytest

from lowtide_aggregator.control.policy import Auto
from lowtide_aggregator.control.ratings import Limit
from lowtide_aggregator.control.timing import Timing
from lowtide_common import messages
from lowtide_hil.rig import Car
from tests.support.sites import add_charging, advance_until, in_process_rig, watch


def site_of(count, limit_w=None, policy=None, slot_s=60):
    random.seed(0)
    site = in_process_rig(policy, limit=Limit(limit_w), timing=Timing(slot_s))
    site.base_w = 1000
    for number in range(count):
        add_charging(site, f"bay-{number}")
    return site


def is_answer(payload):
    return isinstance(messages.decode(payload), messages.Answer)


def test_slot_closes_on_time_with_slow_and_absent_boards():
    site = site_of(4, 12_000)
    site.advance(59)
    site.boards[0].cut_link()
    site.boards[1].tap.meddler = lambda topic, payload: (30,) if is_answer(payload) else (0,)
    site.advance(1)
    assert site.coordinator.market.is_open
    site.advance(2)
    assert not site.coordinator.market.is_open
    assert set(site.coordinator.market.rounds.auction.seats.tolist()) == {2, 3}


def test_board_that_joins_in_the_middle_of_an_auction_is_served():
    site = site_of(2)
    site.advance(59)
    site.boards[0].cut_link()
    site.advance(1)
    late = add_charging(site, "late")
    advance_until(site, lambda: late.draw_w, 4)


def test_aggregator_killed_in_the_middle_of_an_auction_leaves_boards_on_fallback():
    site = site_of(2)
    site.advance(59)
    site.boards[0].tap.meddler = lambda topic, payload: () if is_answer(payload) else (0,)
    site.advance(1)
    site.kill_aggregator()
    site.advance(24)
    assert all(board.controller.flags & messages.ON_FALLBACK for board in site.boards)


@pytest.mark.parametrize("kind", ["late", "repeated", "retained", "malformed", "stranger"])
def test_unwanted_messages_change_nothing(kind):
    def run(meddle):
        site, seen, noise = site_of(3, 12_000, Auto(60)), [], random.Random(1)
        for board in site.boards:
            board.wish(ready_at=site.time_s + 9 * 3600)
            board.tap.meddler = lambda *message: seen.append(message) or (0,)
        grants = []
        for _ in range(200):
            site.advance(1)
            sent = [each for each in seen if "/up/" in each[0] and each[1][1] != 0]
            for topic, payload in {
                "late": sent[:40],
                "repeated": sent[-10:],
                "retained": [(t, p[:6] + b"\x7f" + p[7:]) for t, p in sent[-5:]],
                "malformed": [(t, p[: noise.randrange(12)]) for t, p in sent[-5:]],
                "stranger": [(t + "x", p) for t, p in sent[-5:]],
            }[kind] * meddle:
                site.coordinator.receive(topic, payload, kind == "retained", site.uptime_s)
            grants.append(site.coordinator.ledger.grant_w.tolist())
        return grants

    undisturbed = run(False)
    assert any(undisturbed[-1]) and run(True) == undisturbed


def test_board_that_lies_can_neither_stop_nor_starve_the_site():
    site = site_of(2, 18_000, Auto(60))
    liar, honest = site.boards
    honest.wish(now=True)
    site.advance(40)
    liar.cut_power()
    noise, coordinator, huge = random.Random(2), site.coordinator, 2**32 - 1
    for second in range(900):
        call = coordinator.market.call
        body = struct.pack(messages.STEP, call.top, huge) + b"\xff" * 200
        draw_w = huge * (second // 45 % 2)
        for payload in (
            messages.encode(messages.Answer(1, call.auction, 1, 1, body)),
            messages.encode(
                messages.Status(
                    1, 10**6 + second, coordinator.ledger.serial, huge, messages.CHARGING, 0,
                    draw_w, noise.getrandbits(32), call.auction, 65535, huge, 0,
                )
            ),
            bytes((1, noise.randrange(9), 0, 0, 0, 1)) + noise.randbytes(noise.randrange(12)),
        ):  # fmt: skip
            coordinator.receive("lowtide/up/bay-0", payload, False, site.uptime_s)
        site.base_w = 1000 + second % 3  # No real load is constant to the watt.
        site.advance(1)
        assert honest.draw_w >= 1380 and coordinator.ledger.grant_w[0] <= 7360
    assert coordinator.roster.energy_wh[0] < 7360


def test_needs_at_the_ends_of_their_ranges_never_break_the_limit_or_the_gateway():
    site = site_of(2, 12_000, Auto(60))
    site.advance(40)
    noise = random.Random(3)
    for second in range(400):
        fields = [noise.choice((0, 1, 2**bits - 1)) for bits in (8, 8, 8, 32, 32, 16, 32)]
        payload = messages.encode(messages.Need(1, 10**6 + second, *fields))
        site.coordinator.receive("lowtide/up/bay-0", payload, False, site.uptime_s)
        site.advance(1)
        assert site.reading().total_w <= 12_000 and site.boards[1].draw_w


def test_board_that_hears_but_cannot_answer_is_granted_its_fallback():
    site = site_of(0, 20_000)
    board = add_charging(site, "a", fallback_a=8)
    site.advance(30)
    board.tap.meddler = lambda topic, payload: () if "/up/" in topic else (0,)
    site.advance(500)
    assert board.draw_w == 8 * 230


def test_welcome_does_not_confirm_a_cut_that_the_board_never_heard():
    site = site_of(1, 9000, slot_s=900)
    first, second = site.boards[0], site.add_board("second")
    site.advance(60)
    first.cut_link()
    site.coordinator.roster.pause(0)
    second.plug(Car(50000, 7360))
    site.advance(2)
    first.tap.meddler = lambda topic, payload: () if "/grants/" in topic else (0,)
    first.restore_link()
    assert max(watch(site, 60)) <= 9000
    assert second.draw_w


def test_starts_are_staggered():
    site = site_of(30)
    totals_w = watch(site, 35)
    assert max(b - a for a, b in zip(totals_w, totals_w[1:], strict=False)) == 7360
    assert totals_w[-1] == 1000 + 30 * 7360


@pytest.mark.parametrize("fallback_a", [0, 6])
def test_return_of_the_meter_neither_starts_cars_together_nor_stops_them(fallback_a):
    site = site_of(0, 200_000, slot_s=900)
    boards = [add_charging(site, f"bay-{n}", fallback_a=fallback_a) for n in range(10)]
    site.advance(30)
    site.meter = lambda reading: None
    site.advance(400)
    site.meter, charging = (lambda reading: reading), [10 if fallback_a else 0]
    for _ in range(20):
        site.advance(1)
        charging.append(sum(board.draw_w > 0 for board in boards))
        assert 0 <= charging[-1] - charging[-2] <= 1
    assert site.reading().total_w == 1000 + 10 * 7360


def test_lower_limit_from_the_grid_holds_and_expires_by_itself(caplog):
    site = site_of(2, 20_000)
    site.advance(30)
    with caplog.at_level(logging.INFO, "lowtide"):
        site.coordinator.supply.lower_limit(5000, site.uptime_s + 100)
        assert max(watch(site, 99)) <= 5000
    assert "limit 5000 - base 1000 - drawn beyond grants 0 = 4000 W of room" in caplog.text
    advance_until(site, lambda: site.reading().total_w > 8000, 10)


def test_regulation_counts_as_base_load_for_clearing_until_it_expires():
    site = site_of(1)
    site.coordinator.supply.regulate(50_000, 100)
    lows_w = []
    for _ in range(2):
        site.advance(61)
        lows_w.append(site.coordinator.market.call.low_w)
    assert lows_w == [51_000, 1000]


def test_site_without_a_meter_shares_a_fixed_budget():
    site = in_process_rig(limit=Limit(10_000), meter_includes_chargers=None)
    site.meter = lambda reading: None
    for name in "abc":
        add_charging(site, name, Car(50000, 7360))
    totals_w = watch(site, 60)
    assert 10_000 - 1380 < totals_w[-1] == max(totals_w) <= 10_000
