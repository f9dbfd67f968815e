"""Updates over the air, on real MicroPython and a real broker."""

import random
from dataclasses import replace

import pytest

from lowtide_aggregator.flashing import firmware
from lowtide_aggregator.flashing.signing import SiteKey
from lowtide_aggregator.flashing.transfer import read_progress
from lowtide_common import topics, updates
from lowtide_hil.rig import Car, Charger, Limit
from tests.support.air import FIRST_SERIAL, Air, running
from tests.support.sites import add_charging, advance_until, on_fallback

DRIVER = "lowtide_edge/chargers/openevse.py"  # As source, it goes before the compiled one.


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    return SiteKey(tmp_path_factory.mktemp("site"))


@pytest.fixture
def air(rig, key):
    return Air(rig, key)


@pytest.fixture
def board(air):
    board = air.seal(add_charging(air.rig, "a", settings={"soc": None}))
    air.rig.advance(4, 2)
    return board


def send(air, message):
    air.rig.traffic.clear()
    air.rig.publish(topics.DOWN + "a", message)
    air.rig.settle()
    return next(filter(None, (read_progress(payload) for _, payload in air.rig.traffic)))


def push(air, signed):
    """Send all of a bundle, whatever the board says, and give it time to start it."""
    for start in range(-updates.CHUNK_BYTES, len(signed.content), updates.CHUNK_BYTES):
        send(air, signed.chunk(start) if start >= 0 else signed.offer)
    air.rig.advance(16, 2)
    return send(air, updates.ASK)


def changed(data, place):
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


def test_session_carries_on_with_its_energy_and_the_gateway_learns_the_version(air, board):
    car = board.charger.car
    board.wish(energy_wh=1000)
    air.rig.advance(240, 8)
    assert air.run(air.bundle(board, wishes={"car_min_a": 8}, margin_s=60)) == ["updated"]
    assert running(board)[0] == "slot2" and running(board)[1]["margin_s"] == 60
    advance_until(air.rig, lambda: "full" in board.console[-99:], 1800, 8)
    assert 1000 <= car.delivered_ws / 3600 < 1040 and car.starts == 2
    assert air.rig.coordinator.roster.versions == {0: firmware.version()}
    assert '"car_min_a": 8' in (board.flash / "memory.json").read_text()
    assert air.run(air.bundle(board, margin_s=60)) == ["current"] and board.boots == 2


def test_updater_leaves_the_heap_when_it_is_done(air, board):
    send(air, updates.ASK)
    loaded = board.free_heap_bytes()
    air.rig.advance(64, 8)
    assert board.free_heap_bytes() > loaded + 3000


def test_transfer_goes_on_where_it_was_cut(air, board):
    bundle = air.bundle(board, margin_s=60)
    air.exchange(air.rollout(bundle), turns=22)
    board.cut_power()
    board.restore_power()
    air.rig.advance(4, 2)
    air.said.clear()
    assert air.run(bundle) == ["updated"]
    assert [line for line in air.said if "%" in line] == ["a: has 50%.", "a: has 75%."]


def test_bundle_with_one_changed_byte_never_runs(air, board):
    signed, dice = air.bundle(board, margin_s=60).signed(FIRST_SERIAL + 1), random.Random(1)
    for place in [*range(2, 2 + updates.HEADER_BYTES), *dice.sample(range(42, 298), 10)]:
        assert "not signed" in send(air, changed(signed.offer, place)).cause
    assert not (board.flash / "bundle").exists()
    for place in 0, dice.randrange(len(signed.content)), len(signed.content) - 1:
        damaged = signed._replace(content=changed(signed.content, place))
        assert "damaged" in push(air, damaged).cause
    assert board.boots == 1 and [each.name for each in board.flash.iterdir() if each.is_dir()] == [
        "slot1"
    ]
    assert push(air, signed).about.serial == FIRST_SERIAL + 1


def test_bundle_of_another_site_or_board_or_an_older_one_never_runs(air, board, tmp_path):
    bundle = air.bundle(board, margin_s=60)
    for wrong, serial, cause in (
        (replace(bundle, key=SiteKey(tmp_path)), FIRST_SERIAL + 1, "not signed by this site"),
        (replace(bundle, name="b"), FIRST_SERIAL + 1, "for this board"),
        (bundle, FIRST_SERIAL, "not newer"),
        (bundle, FIRST_SERIAL - 1, "not newer"),
    ):
        assert cause in push(air, wrong.signed(serial)).cause
    assert board.boots == 1 and not (board.flash / "bundle").exists()


def test_older_lowtide_sends_nothing_to_a_newer_board(air, board, monkeypatch):
    monkeypatch.setattr(firmware, "version", lambda: "0.0.9+1234567")
    assert air.run(air.bundle(board, margin_s=60)) == ["failed"]
    assert "which is newer: upgrade lowtide" in air.said[-1]


def crashing(when):
    """The driver, with a fault that shows only when the firmware runs."""
    text = firmware.built()[DRIVER] + (
        "\nimport time\npoll = Driver.poll\n"
        f"def faulty(self, now_s):\n    poll(self, now_s)\n    if now_s > 8:\n        {when}\n"
        "Driver.poll = faulty\n"
    )
    return {DRIVER.replace(".py", ".mpy"): firmware.compiled_text(text, DRIVER)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"files": {"lowtide_edge/__init__.mpy": b"M\6?"}}, "ValueError"),
        ({"files": crashing("1 // 0")}, "ZeroDivisionError"),
        ({"files": crashing("while True: time.sleep_ms(20)")}, "it kept restarting"),
        ({"wifi": {"ssid": "rig", "password": "wrong"}}, "did not find the gateway"),
        ({"charger": {"kind": "openevse", "uart": 2, "tx": 1, "rx": 2}}, "no reply from the contr"),
        ({"max_a": 5}, "ValueError('max_a'"),
    ],
    ids=["cannot load", "crashes", "hangs", "wrong password", "wrong pins", "bad settings"],
)
def test_bad_update_goes_back_by_itself_and_no_other_board_gets_it(air, board, change, cause):
    other, board.may_crash = air.seal(air.rig.add_board(Charger("b"), soc=None)), True
    bad = air.bundle(board, **change)
    assert air.run(bad, air.bundle(other, **change), step_s=4) == ["failed", None]
    assert "went back by itself" in air.said[-1] and cause in air.said[-1]
    advance_until(air.rig, lambda: board.draw_w == 7360, 40, 2)
    assert running(board)[0] == "slot1" and other.boots == 1
    assert "not newer" in send(air, bad.signed(FIRST_SERIAL + 1).offer).cause
    assert air.run(air.bundle(board, margin_s=60)) == ["updated"]


def test_new_wifi_password_is_kept_where_it_works(air, board):
    board.wifi_password = "new one"
    assert air.run(air.bundle(board, wifi={"ssid": "rig", "password": "new one"})) == ["updated"]


def test_silent_board_is_passed_over(air, board):
    other = air.seal(air.rig.add_board(Charger("b"), soc=None))
    board.cut_power()
    bundles = air.bundle(board, margin_s=60), air.bundle(other, margin_s=60)
    assert air.run(*bundles) == ["absent", "updated"]


def is_busy(transfer, stages):
    return transfer.name in stages and not transfer.outcome


def test_twenty_boards_update_under_a_limit_through_200_cuts(make_rig, key):
    """Each cut comes at a random moment of a board's own update, and lasts up to 8 s."""
    site, dice = make_rig(limit=Limit(60_000)), random.Random(13)
    air, site.base_w = Air(site, key), 20_000
    settings = {"soc": None, "min_off_s": 0}
    boards = [air.seal(add_charging(site, f"b{n}", Car(60_000), settings)) for n in range(20)]
    site.advance(32, 4)
    cuts, mended, rollout = [], {}, air.rollout()
    while len(cuts) < 200 or not rollout.is_over or any(
        transfer.outcome != "current" for transfer in rollout.transfers
    ):  # fmt: skip
        assert site.now_s < 3000
        if rollout.is_over:
            if len(cuts) < 200:  # A new version for those that have the last one.
                bundles = [air.bundle(board, margin_s=len(cuts)) for board in boards]
            rollout = air.rollout(*bundles)
            air.said.clear()
        air.exchange(rollout, turns=dice.randrange(1, 12))
        stages = dict(line.split(": ", 1) for line in air.said)
        busy = [b for b, t in zip(boards, rollout.transfers, strict=True) if is_busy(t, stages)]
        for board in busy:
            if len(cuts) < 200 and board not in mended and dice.random() < 0.5 * (len(busy) > 1):
                is_power = dice.random() < 0.6
                board.cut_power(dice.random() < 0.5) if is_power else board.cut_link(True)
                cuts.append((is_power, stages[board.rating.name].split()[0]))
                mended[board] = site.now_s + dice.randrange(8)
        for board in [each for each in mended if mended[each] <= site.now_s]:
            del mended[board]
            board.restore_link()
            board.restore_power()
        site.advance(2, 2)
        assert site.reading().total_w <= 60_000
    for stage in "has", "installing;", "restarted,":
        assert (True, stage) in cuts and (False, stage) in cuts
    site.advance(40, 4)
    assert not any("damaged" in board.console for board in boards)
    assert all(board.draw_w and not on_fallback(board) for board in boards)
    assert all(running(board)[1]["margin_s"] < 200 for board in boards)
