"""The time in "waiting for the valley, expected about 01:30"."""

from contextlib import closing
from statistics import median

from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.control.timing import Timing
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_hil.rig.play import Drivers
from lowtide_hil.study.neighbourhood import neighbourhood
from lowtide_hil.study.outcome import Options
from tests.support.brokers import loopback_site
from tests.support.sites import in_process_rig

METER = '[meter]\nkind = "mqtt"\ntopic = "meter"\nincludes_chargers = false\n'


def errors_h(path):
    """Expected minus true first start, for each waiting car and slot after a day's learning."""
    scenario, site = neighbourhood(homes=11, cars=6, days=2), loopback_site(path, METER)
    world = in_process_rig(meter_includes_chargers=False, start=scenario.start)
    for number in range(6):
        world.add_board(site.enrol(Charger(f"bay-{number}", max_a=10)).charger)
    drivers, said, errors = Drivers(world, scenario, Options()), {}, []
    with closing(Gateway(site, Timing.slot_by_slot(900))) as gateway:
        world.start_aggregator(gateway)
        for slot in range(scenario.slots):
            drivers.come_and_go(slot)
            world.base_w = float(scenario.base_w[slot])
            world.control()
            world.advance(1)
            for name, charger in gateway.view.chargers.items():
                if charger.state == "charging":
                    now = gateway.view.time
                    errors += [(each - now).total_seconds() / 3600 for each in said.pop(name, ())]
                elif charger.expected_start and not charger.session_wh and slot > 96:
                    said.setdefault(name, []).append(charger.expected_start)
            world.skip(899)
    return errors


def test_expected_start_is_usually_within_an_hour_and_a_half(tmp_path):
    errors = errors_h(tmp_path)
    assert len(errors) > 50 and median(map(abs, errors)) <= 1.5
