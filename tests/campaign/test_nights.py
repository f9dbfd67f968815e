import pytest

from lowtide_hil.rig import Charger
from tests.campaign.fuses import Fuse
from tests.campaign.night import HOUR_S, SPARE, Night, Stay
from tests.campaign.nights import play


@pytest.mark.parametrize("seed", range(4))
def test_cars_are_full_in_time_with_few_stops(seed):
    outcome = play(seed)
    assert outcome.is_flawless, outcome.report


@pytest.mark.parametrize("seed", range(3))
def test_needs_leave_a_tenth_to_spare_and_little_more(seed):
    assert SPARE[0] <= Night(seed).most_factor() <= SPARE[1] + 0.001


def test_linear_program_finds_the_fuse_and_the_line_that_bind(monkeypatch):
    night, main = Night(0), Fuse("", phase_a=32)
    garage = Fuse("garage", main, phase_a=10)
    night.fuses = [main, garage]
    monkeypatch.setattr(Night, "_base_through", lambda *_: night._base_a[""][:, [0] * 4] * 0)
    night.stays = [
        Stay(Charger("a", phases=(line,)), fuse, 1, 7360, 0, 10 * HOUR_S, 10_000)
        for line, fuse in ((1, garage), (1, garage), (2, garage), (1, main))
    ]
    assert night.most_factor() == pytest.approx(10 * 230 * 10 / 20_000)
