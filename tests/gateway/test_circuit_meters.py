"""`serve` with a meter on each of several circuits."""

from contextlib import contextmanager, suppress

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.gateway import service
from lowtide_aggregator.gateway.gateway import Gateway
from lowtide_aggregator.mqtt.link import Link
from tests.support.brokers import WAIT_S, loopback_site
from tests.support.served import METER

SETTINGS = "[limit]\nkw = 50\n" + METER
for name in ("garage", "shed"):
    SETTINGS += METER.replace("[", f"[circuit.{name}.").replace("meter/w", name)


def test_each_meters_readings_and_complaints_name_its_circuit(tmp_path, monkeypatch):
    site = loopback_site(tmp_path / "site", SETTINGS)
    account = site.add_account("meters", "meter")
    options = {"username": account.name, "password": account.password, "ca_pem": site.ca_pem}
    readings, complaining, turns = set(), set(), iter(range(WAIT_S // 2))
    monkeypatch.setattr(Gateway, "read", lambda _, reading, _now_s: readings.add(reading))
    monkeypatch.setattr(Gateway, "complain", lambda _, _cause, name: complaining.add(name))

    def report(link):
        if len(readings) == 2 and complaining or next(turns, None) is None:
            raise KeyboardInterrupt
        for topic, payload in (("meter/w", "9000"), ("garage", "4000"), ("shed", "junk")):
            link.publish(topic, payload)

    @contextmanager
    def meters(_gateway, _connect):
        with Link("127.0.0.1", site.config.broker.port, account.name, print, **options) as link:
            yield lambda: report(link)

    with suppress(KeyboardInterrupt):
        service.serve(site, None, None, meters)
    assert readings == {Reading(9000), Reading(4000, circuit="garage")}
    assert complaining == {"shed"}
