"""Prints the public surface of the lowtide that runs it, as JSON. Its argument is a new folder.

Each line under "offers" is something that a user's program may rely on, and each under "demands"
is something that such a program must supply.
"""

import argparse
import inspect
import json
import pkgutil
import re
import ssl
import sys
import tomllib
from contextlib import redirect_stdout, suppress
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

from installed import PASSWORD, Installed, wait_for
from paho.mqtt import client as mqtt

from lowtide_common import messages, topics

NAMES = """
lowtide_aggregator.control.outlook:Auto
lowtide_aggregator.control.reading:Reading
lowtide_aggregator.control.timing:Timing
lowtide_aggregator.control.timing:Timing.slot_by_slot
lowtide_aggregator.errors:InputError
lowtide_common.auto:Planner.threshold_w
lowtide_hil.rig:Car
lowtide_hil.rig:Charger
lowtide_hil.rig:Limit
lowtide_hil.rig:Rig
lowtide_hil.study:Options
lowtide_hil.study:Outcome
lowtide_hil.study:Scenario
lowtide_hil.study:Session
lowtide_hil.study:read_scenario
lowtide_hil.study:simulate
lowtide_hil.study:yardsticks
lowtide_hil.study.inputs:read_day_curve
lowtide_hil.study.inputs:read_scenario
"""
MEMBERS = {
    "rig": "add_board advance base_w boards control kill_aggregator kill_broker meter now_s "
    "publish reading settle skip start_aggregator start_broker time_s",
    "board": "button_pressed charger.offered_a console contactor_closed cut_link cut_power draw_w "
    "led plug restore_link restore_power unplug wish",
    "car": "delivered_ws need_ws soc_ppm starts stops",
    "marks": "optimum score uncontrolled",
    "scenario": "notes",
}
PAGES = ("/", "/chargers/below", "/chart.json", "/healthz", "/history", "/login", "/metrics")
# Keys of an OpenAPI description that are there for people.
PROSE = ("description", "examples", "summary", "title")

offers, demands = set(), set()


def add_commands():
    [script] = entry_points(group="console_scripts", name="lowtide")
    parse = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with parse as parse_args:
        parse_args.side_effect = SystemExit
        with suppress(SystemExit):
            script.load()([])
    add_flags("lowtide", parse_args.call_args.args[0])


def add_flags(command, parser):
    offers.add(command)
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for flag in action.option_strings or [f"#{positionals.index(action)}"]:
            offers.add(f"{command} {flag} takes {action.nargs}, default {action.default!r}")
            offers.update(f"{command} {flag} {choice}" for choice in action.choices or ())
            if action.required:
                demands.add(f"{command}: {flag}")
        if isinstance(action.choices, dict):
            for name, below in action.choices.items():
                if isinstance(below, argparse.ArgumentParser):
                    add_flags(f"{command} {name}", below)


def add_python(name, thing):
    offers.add(name)
    if not callable(thing) or inspect.isclass(thing) and issubclass(thing, Exception):
        return
    for place, each in enumerate(inspect.signature(thing).parameters.values()):
        offers.add(f"{name}({each.name})")
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            offers.add(f"{name}({each.name}) in place {place}")
        if each.default is not each.empty:
            offers.add(f"{name}({each.name}={each.default!r})")
        elif each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            demands.add(f"{name}: {each.name}")


def add_names(folder):
    from lowtide_hil.rig import Car, Rig
    from lowtide_hil.study import read_scenario, yardsticks

    for name in NAMES.split():
        with suppress(ImportError, AttributeError):
            add_python(name, pkgutil.resolve_name(name))
    scenario = read_scenario(folder / "base.csv", folder / "stays.csv")
    marks = yardsticks(scenario)
    offers.update(f"score.{name}" for name in vars(marks.score(marks.optimum)))
    with Rig() as rig:
        board = rig.add_board("bay")
        owners = {"rig": rig, "board": board, "car": Car(1), "marks": marks, "scenario": scenario}
        for owner, members in MEMBERS.items():
            for member in members.split():
                with suppress(AttributeError):
                    thing = eval(f"{owner}.{member}", owners)
                    add_python(f"{owner}.{member}", thing if inspect.ismethod(thing) else None)
    plugin = entry_points(group="pytest11")["lowtide"].load()
    options = mock.Mock()
    plugin.pytest_addoption(options)
    offers.update(f"pytest {call.args[0]}" for call in options.getgroup().addoption.call_args_list)
    offers.update(f"fixture {name}" for name in ("rig", "make_rig") if hasattr(plugin, name))


def add_control_messages():
    """Bytes that all differ show a field that has moved, or changed its width or sign."""
    for kind in range(256):
        payload = bytes([messages.VERSION, kind, *range(128, 200)])
        if message := messages.decode(payload):
            name = type(message).__name__
            offers.update(f"{name}.{key} = {value}" for key, value in message._asdict().items())
            offers.add(f"{name} is sent as {messages.encode(message).hex()}")
    for module in (messages, topics):
        public = [key for key in vars(module) if key.isupper() and not key.startswith("_")]
        offers.update(f"{key} = {getattr(module, key)}" for key in public)


def add_keys(where, value, with_values=False):
    if isinstance(value, dict):
        for key, below in value.items():
            if key not in PROSE:
                offers.add(f"{where}.{key}")
                add_keys(f"{where}.{key}", below, with_values)
    elif isinstance(value, list):
        for below in value:
            named = below.get("name", "") if with_values and isinstance(below, dict) else ""
            add_keys(f"{where}[{named}]", below, with_values)
    elif with_values:
        offers.add(f"{where} = {value}")


def add_outputs(folder):
    hours = (f"2025-01-06T{hour:02}:00:00Z,{abs(hour - 10)}\n" for hour in range(24))
    (folder / "base.csv").write_text("time,kw\n" + "".join(hours))
    (folder / "stays.csv").write_text(
        "charger,arrival,departure,kwh,max_kw\na,2025-01-06T06:00Z,2025-01-06T20:00Z,14,7.2\n"
    )
    [script] = entry_points(group="console_scripts", name="lowtide")
    files = ("--base-load", folder / "base.csv", "--sessions", folder / "stays.csv")
    assert script.load()(["simulate", *map(str, files), "--out", str(folder / "out")]) == 0
    offers.update(f"output {path.name}" for path in (folder / "out").iterdir())
    add_keys("summary.json", json.loads((folder / "out/summary.json").read_text()))
    for name in ("load.csv", "sessions.csv"):
        add_columns(name, (folder / "out" / name).read_text())


def add_columns(name, text):
    offers.update(f"{name} column {each}" for each in enumerate(text.splitlines()[0].split(",")))


def add_running_site(folder):
    lowtide = Installed(folder / "site")
    lowtide.create()
    invitation = ("--max-kw", "5", "--fallback-kw", "0", "--out", folder / "invitation.json")
    lowtide.run("boards", "invite", "below", *invitation)
    account = lowtide.run("accounts", "add", "assistant", "--role", "home")
    with lowtide.serving(lowtide.run("web", "token", "add", "script").strip()) as client:
        add_keys("status --json", lowtide.status())
        add_keys("API", client.get("/api/v1/openapi.json").json(), with_values=True)
        offers.update(
            re.findall(r"(?m)^# TYPE .*|^lowtide_\w+(?:{\w+)?", client.get("/metrics").text)
        )
        for name in ("sessions.csv", "chargers.csv"):
            reply = client.get(f"/api/v1/{name}?first=2025-01-01&last=2025-01-02")
            add_columns(f"API {name}", reply.text)
        offers.add(f"POST /login {client.post('/login', data={'password': PASSWORD}).status_code}")
        offers.update(f"GET {page} {client.get(page).status_code}" for page in PAGES)
        add_home_assistant(lowtide.site, re.search(r"\b[0-9a-f]{32}\b", account)[0])


def add_home_assistant(site, password):
    """The gateway says that it is online last, so everything else has been retained by then."""
    heard = {}
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.username_pw_set("assistant", password)
    context = ssl.create_default_context(cafile=site / "ca.pem")
    context.check_hostname = False
    client.tls_set_context(context)
    client.on_message = lambda _client, _data, got: heard.update({got.topic: got.payload})
    client.connect("127.0.0.1", tomllib.loads((site / "site.toml").read_text())["broker"]["port"])
    # Within one request, a broker may send the filters' retained messages in any order.
    client.subscribe("homeassistant/#")
    client.subscribe("lowtide/state/#")
    wait_for(lambda: client.loop() or heard.get("lowtide/state/gateway") == b"online")
    client.disconnect()
    for topic, payload in heard.items():
        offers.add(name := "MQTT " + re.sub(r"lowtide_[0-9a-f]{8}", "lowtide_ID", topic))
        if payload.startswith(b"{"):
            add_keys(name, json.loads(payload))


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        add_commands()
        add_control_messages()
        for add in (add_outputs, add_names, add_running_site):
            add(Path(sys.argv[1]))
    print(json.dumps({"offers": sorted(offers), "demands": sorted(demands)}))
