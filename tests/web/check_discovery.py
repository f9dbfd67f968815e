"""Hold lowtide's discovery messages to Home Assistant's own schemas.

Home Assistant is too large for the test suite, and needs a Python of its own:

    python3.14 -m venv /tmp/ha && /tmp/ha/bin/pip install homeassistant paho-mqtt
    .venv/bin/python tests/web/check_discovery.py /tmp/ha/bin/python
"""

import asyncio
import importlib
import json
import subprocess
import sys
import tempfile


def send(python):
    from lowtide_aggregator.frontends.home_assistant.entities import Discovery
    from lowtide_aggregator.site import Config

    tariff = {"price": 0.3, "capacity": {"price": 4}}
    settings = {"limit": {"kw": 30, "chargers_cap_kw": 4.2}, "tariff": tariff}
    discovery = Discovery(Config.model_validate(settings), "0a1b2c3d")
    messages = discovery.site() | discovery.charger("bay-1") | discovery.charger("_east", True)
    command = [python, __file__, "--judge"]
    return subprocess.run(command, input=json.dumps(messages), text=True).returncode


async def judge(messages):
    from homeassistant import const, core

    with tempfile.TemporaryDirectory() as folder:
        core.HomeAssistant(folder)  # Templates are compiled only where one exists.
        for topic, payload in messages.items():
            judge_one(topic, json.loads(payload))
    print(f"{len(messages)} messages agree with Home Assistant {const.__version__}")


def judge_one(topic, config):
    from homeassistant.components.mqtt.discovery import TOPIC_MATCHER
    from homeassistant.components.mqtt.schemas import MQTT_ORIGIN_INFO_SCHEMA
    from homeassistant.components.sensor import const

    component = TOPIC_MATCHER.fullmatch(topic.removeprefix("homeassistant/"))["component"]
    platform = importlib.import_module(f"homeassistant.components.mqtt.{component}")
    MQTT_ORIGIN_INFO_SCHEMA(config["origin"])
    # The schema drops the keys that it does not know.
    assert set(config) <= set(platform.DISCOVERY_SCHEMA(config)), topic
    kind = config.get("device_class")
    if kind not in (None, "monetary") and (unit := config.get("unit_of_measurement")):
        assert unit in const.DEVICE_CLASS_UNITS[kind], topic
    if kind and (state_class := config.get("state_class")):
        assert state_class in const.DEVICE_CLASS_STATE_CLASSES[kind], topic


if __name__ == "__main__":
    if sys.argv[1] == "--judge":
        asyncio.run(judge(json.load(sys.stdin)))
    else:
        sys.exit(send(sys.argv[1]))
