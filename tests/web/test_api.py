"""The JSON API and the metrics."""

from typing import get_args

from prometheus_client.parser import text_string_to_metric_families

from lowtide_aggregator.frontends.web import api
from lowtide_aggregator.gateway.view import STATES
from lowtide_hil.rig import Car
from tests.support.brokers import wait_until
from tests.support.pages import NEVER, SITE_NAME


def samples(program):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(program.get("/metrics").text)
        for sample in family.samples
    }


def test_metrics_parse_and_leave_out_what_a_dead_meter_cannot_tell(garage):
    program = garage.program(control=False)
    garage.plug("bay-2", Car(50_000, 7360))
    wait_until(lambda: garage.gateway.view.charger("bay-2").energy_wh)
    found = samples(program)
    assert found["lowtide_site_info", SITE_NAME] == 1
    assert found["lowtide_load_watts",] == 16_360 and found["lowtide_limit_watts",] == 60_000
    assert round(found["lowtide_phase_amperes", "L2"]) == 45
    assert [found["lowtide_charger_draw_watts", name] for name in garage.boards] == [0, 7360]
    assert found["lowtide_charger_energy_watthours_total", "bay-2"] > 0
    assert found["lowtide_chargers", "charging"] == found["lowtide_chargers", "no_car"] == 1

    garage.world.meter = lambda reading: None
    wait_until(lambda: ("lowtide_alert", "meter_silent") in samples(program))
    found = samples(program)
    assert found["lowtide_meter_trusted",] == 0 and ("lowtide_load_watts",) not in found


def test_every_described_get_answers_with_the_described_fields(garage):
    program = garage.program(control=False)
    description = program.get("/api/v1/openapi.json").json()
    assert description["security"] == [{"token": []}] and get_args(api.State) == STATES
    checked = []
    for path, methods in description["paths"].items():
        if "get" in methods and not path.endswith(".csv"):
            reply = program.get(path.format(name="bay-1"))
            schema = methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]
            assert reply.status_code == 200
            if name := schema.get("$ref", "").rpartition("/")[2]:
                assert set(reply.json()) == set(
                    description["components"]["schemas"][name]["required"]
                )
                checked.append(name)
    assert checked == ["Site", "Outlook", "Prices", "Chargers", "Charger"]
    page = program.get("/api/v1/chargers?offset=1&limit=1").json()
    assert (page["total"], [each["name"] for each in page["chargers"]]) == (2, ["bay-2"])
    assert program.get("/api/v1/chargers/bay-3").status_code == 404


def test_changes_and_wishes_answer_with_their_effect(make_garage):
    garage = make_garage(policy=NEVER)
    program, path = garage.program(), "/api/v1/chargers/bay-1"
    charger = program.patch(path, json={"paused": True, "priority": 4}).json()
    assert (charger["paused"], charger["priority"]) == (True, 4)
    wishes = {"now": True, "ready_at": "2024-01-02T01:00+01:00"}
    assert program.post(f"{path}/wishes", json=wishes).json()["charge_now"]
    assert not program.post(f"{path}/wishes", json={"now": None}).json()["charge_now"]
    assert garage.boards["bay-1"].memory["wishes"] == {"ready_at": 86400}


def test_wrong_json_is_refused_and_changes_nothing(garage):
    program, path = garage.program(), "/api/v1/chargers/bay-1"
    program.headers["Content-Type"] = "application/json"
    for wrong in ('{"paused": true, "priority": 101}', '{"paused": 1}', '{"pause": true}', "{"):
        assert program.patch(path, content=wrong).status_code == 422
    for wrong in (
        '{"ready_at": "2025-01-07T07:00"}',
        '{"ready_at": "9999-01-07T07:00Z"}',
        '{"ready_by": [420]}',
        '{"energy_wh": NaN}',
        '{"\\ud800": "\\ud800"}',
    ):
        assert program.post(f"{path}/wishes", content=wrong).status_code == 422
    assert not program.get(path).json()["paused"] and garage.boards["bay-1"].memory["wishes"] == {}
