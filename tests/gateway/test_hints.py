"""A meter that publishes beside its topic is found, and its account gains no right that counts."""

from contextlib import closing
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide_aggregator.broker.mosquitto import Mosquitto
from lowtide_aggregator.control.ratings import Charger
from lowtide_aggregator.control.timing import METER_S
from lowtide_aggregator.gateway.hints import TopicHints
from lowtide_aggregator.mqtt.filters import is_filter
from lowtide_aggregator.site import Account, Config, EnrolledBoard, rules
from lowtide_aggregator.site.roster import StoredRoster
from tests.support.brokers import RawClient, loopback_site, wait_until

METER = '[limit]\nkw = 9\n[meter]\nincludes_chargers = true\nkind = "{}"\ntopic = "{}"\n'
ACTED_ON = [
    *("lowtide/call", "lowtide/grants/0", "lowtide/up/a", "lowtide/down/a", "cars/a"),
    *("lowtide/signal/limit", "lowtide/set/a/paused", "lowtide/state/site", "parent/lowtide/call"),
    *("homeassistant/status", "homeassistant/sensor/a/config", "homeassistant/sensor/a/a/config"),
]


@pytest.mark.parametrize(
    ("kind", "topic", "sent_on"),
    [
        ("shelly-pro-3em", "shellypro3em-0123456789ab", "shellypro3em-c8f09e8792e4/events/rpc"),
        ("shelly-3em", "shellyem3-C45BBE", "shellies/shellyem3-C45BBE/emeter/0/power"),
        ("tasmota", "tele/grid", "tele/grid/SENSOR"),
        ("tasmota", "tele/grid/sensor", "tele/grid/SENSOR"),
        ("mqtt", "/house/power", "house/power"),
    ],
)
def test_silent_meter_gets_a_hint_until_it_is_heard(tmp_path, mosquitto_path, kind, topic, sent_on):
    site, clock = loopback_site(tmp_path, METER.format(kind, topic)), [0]
    account = site.add_account("meter", "meter")
    hints = TopicHints(site.config, partial(site.link, "hint"), lambda: clock[0])
    with Mosquitto.for_site(site) as broker, closing(hints):
        meter = RawClient(broker.port, account.name, account.password, ca_pem=site.ca_pem)
        clock[0] += METER_S + 1

        def hint():
            meter.publish(sent_on, b"900")
            hints.turn()
            return hints.trouble()[0]

        wait_until(hint)
        assert f"messages do on {sent_on!r}" in hint() and "[meter]" in hints.trouble()[1]
        hints.hear(site.config.meter_topics[0], retained=True)
        assert hint()
        hints.hear(site.config.meter_topics[0], retained=False)
        assert not hint()


@given(st.sampled_from(ACTED_ON), st.integers(0, 5), st.integers(0, 1), st.booleans())
def test_meters_account_can_write_nothing_else_that_is_acted_on(victim, place, replaced, adds):
    levels = victim.split("/")
    levels[place : place + replaced] = ["x"] * adds
    meter = {"kind": "mqtt", "topic": "/".join(levels), "includes_chargers": True}
    try:
        config = Config.model_validate({"meter": meter})
    except ValueError:
        return  # lowtide uses that topic itself.
    board = EnrolledBoard(Charger("a"), "password", "cars/a")
    roster = StoredRoster({"a": board}, {"m": Account("m", "meter", "password")})
    access = rules.everyone(config, roster, "secret")["m"]
    assert all(map(is_filter, access.writes))
    assert set(filter(access.may_write, ACTED_ON)) <= {meter["topic"]}
