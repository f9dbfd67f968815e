from collections import Counter

import pytest

from lowtide_hil.study.street import chargers, street


def test_street_mixes_powers_needs_and_boards_without_a_soc():
    day = street(45, 24)
    assert Counter(round(each.max_kw, 1) for each in day.sessions) == {3.7: 8, 7.4: 8, 11: 8}
    needs_kwh = [each.kwh for each in day.sessions]
    assert max(needs_kwh) > 4 * min(needs_kwh)
    assert day.stays.need_wh / 1000 == pytest.approx(needs_kwh)
    assert len(day.without_soc) == 18
    assert len({each.max_kw for each in day.sessions if each.charger not in day.without_soc}) == 3


def test_each_house_keeps_its_seat_and_its_power_from_day_to_day():
    houses = [(each.name, each.max_w) for each in chargers(6)]
    for seed in range(20):
        day = street(11, 6, seed)
        assert list(zip(day.seats, day.stays.power_w.tolist(), strict=True)) == houses


def test_single_phase_chargers_spread_over_the_phases():
    lines = Counter((each.max_a, each.phases) for each in chargers(9) if len(each.phases) == 1)
    assert len(lines) == 6
