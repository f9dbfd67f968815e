"""A board's settings.json, from what it had, what the installer asks for, and the defaults."""

import base64
import ipaddress
import socket
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from lowtide_aggregator.control.ratings import Charger, Grid, watts_per_amp
from lowtide_aggregator.errors import InputError
from lowtide_aggregator.flashing import formula
from lowtide_aggregator.flashing.chips import Chip, Pin
from lowtide_aggregator.flashing.flags import DEFAULTS, FLAGS, Changes
from lowtide_aggregator.site import Site, grids

Settings: TypeAlias = dict[str, Any]

VERSION = 1
_NUMBERED_WISHES = ("target_pct", "minimum_pct", "car_phases", "car_min_a")
_PIN_KEYS = ("tx", "rx", "uart", "pin", "plug_pin", "led_pin", "button_pin")


def build(
    name: str, chip: Chip, volts: int, before: Settings, changes: Changes, grid: Grid = grids.USUAL
) -> Settings:
    """Everything but the network. `fallback_a` is None where nobody has chosen it."""
    defaults = DEFAULTS | {"led_pin": chip.led_pin, "button_pin": chip.button_pin}
    defaults["phases"] = list(grids.usual_phases(grid))
    settings: Settings = {"version": VERSION, "name": name}
    settings |= {key: before.get(key, value) for key, value in defaults.items()} | changes.board
    settings["step_w"] = watts_per_amp(len(settings["phases"]), volts, grids.has_neutral(grid))
    settings["charger"] = _part(before.get("charger"), changes.charger, _chargers(chip))
    settings["soc"] = _part(before.get("soc"), changes.soc, _sources(chip))
    settings["wishes"] = with_wishes(before.get("wishes", {}), changes.wishes)
    if settings["charger"]["kind"] == "contact":
        _fit_contact(settings, before, changes)
    if settings["soc"]["kind"] == "none":
        settings["soc"] = None
    elif settings["soc"].get("topic") == "":
        raise InputError("--soc topic needs --soc-topic: give the topic that carries the SoC")
    if changes.wishes.get("car_phases") and grids.is_one_phase_pair(grid, settings["phases"]):
        raise InputError(
            "--car-phases is for a charger with several phases, and on this grid two lines make "
            "only one: leave it out"
        )
    _check_pins(settings, chip)
    _choose_uarts(settings, chip)
    return settings


def is_sound(stored: Settings, chip: Chip) -> bool:
    """Whether settings that were read from a board, where anyone may edit them, can be built on."""
    try:
        built = build("", chip, 0, stored, Changes())
        for flag in FLAGS:
            if flag.section == "board" and flag.key.endswith(("_a", "_s", "_pct")):
                flag.read(repr(built[flag.key]))
            elif flag.key in _NUMBERED_WISHES and flag.key in built["wishes"]:
                flag.read(repr(built["wishes"][flag.key]))
        soc = built["soc"] or {"kind": "none"}
        usual = _sources(chip)[soc["kind"]]
        phases, battery_wh = built["phases"], built["battery_wh"]
        first_wh = built["wishes"].get("first_wh", 1)
        return (
            all(type(soc[key]) is type(value) for key, value in usual.items())
            and 0 < len({1, 2, 3} & set(phases)) == len(phases)
            and type(battery_wh) is int
            and 100 <= battery_wh <= 1_000_000
            and type(first_wh) is int
            and 1 <= first_wh <= 1_000_000
            and type(built["wishes"].get("guarantee", False)) is bool
        )
    except (InputError, AttributeError, KeyError, TypeError, ValueError):
        return False


def with_wishes(wishes: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in {**wishes, **changes}.items() if value is not None}


def without_pins(settings: Settings) -> Settings:
    """For another kind of board."""
    return {
        key: without_pins(value) if isinstance(value, dict) else value
        for key, value in settings.items()
        if key not in _PIN_KEYS
    }


def rating(settings: Settings, volts: int, grid: Grid) -> Charger:
    return Charger(
        settings["name"],
        settings["max_a"],
        settings["fallback_a"] or 0,
        tuple(settings["phases"]),
        volts,
        settings["charger"]["kind"] != "contact",
        neutral=grids.has_neutral(grid),
    )


def broker(site: Site) -> Settings:
    """Without the board's password. A board cannot afford to look up a name."""
    host = site.broker_host()
    try:
        address = ipaddress.ip_address(host).compressed
    except ValueError:
        try:
            address = socket.gethostbyname(host)
        except (OSError, UnicodeError):
            raise InputError(
                f"{site.path / 'site.toml'} [broker]: host {host} has no IPv4 address here: "
                "give the gateway's address"
            ) from None
    ca = base64.b64encode(site.ca_der).decode()
    return {"host": address, "port": site.config.broker.port, "ca": ca}


def _chargers(chip: Chip) -> dict[str, Settings]:
    tx, rx = chip.charger_pins
    return {"openevse": {"tx": tx, "rx": rx}, "contact": {"pin": chip.relay_pin, "plug_pin": None}}


def _sources(chip: Chip) -> dict[str, Settings]:
    tx, rx = chip.soc_pins
    adapter = {"tx": tx, "rx": rx, "baud": 38400, "setup": "", "header": "", "request": "015B"}
    return {
        "none": {},
        "topic": {"topic": "", "key": "SOC"},
        "elm327": adapter | formula.parse("A*100/255"),
    }


def _part(before: Settings | None, changes: Settings, kinds: Mapping[str, Settings]) -> Settings:
    """The first of `kinds` is the default."""
    kind = changes.get("kind") or (before["kind"] if before else next(iter(kinds)))
    kept = before if before and before["kind"] == kind else {}
    return {"kind": kind} | kinds[kind] | kept | changes


def _fit_contact(settings: Settings, before: Settings, changes: Changes) -> None:
    if "max_a" not in changes.board and before.get("charger", {}).get("kind") != "contact":
        raise InputError(
            "--charger contact needs --max-a: nothing measures such a charger, "
            "so give the current that it is set to"
        )
    if "fallback_a" not in changes.board and settings["fallback_a"] not in (0, settings["max_a"]):
        settings["fallback_a"] = None


def _pins(settings: Settings) -> Iterator[tuple[str, Pin | None]]:
    charger, soc = settings["charger"], settings["soc"] or {}
    for flag, part, keys in (
        ("--charger-pins", charger, ("tx", "rx")),
        ("--relay-pin", charger, ("pin",)),
        ("--plug-pin", charger, ("plug_pin",)),
        ("--soc-pins", soc, ("tx", "rx")),
        ("--led-pin", settings, ("led_pin",)),
        ("--button-pin", settings, ("button_pin",)),
    ):
        yield from ((flag, part.get(key)) for key in keys)


def _check_pins(settings: Settings, chip: Chip) -> None:
    taken: dict[Pin, str] = {}
    for flag, pin in _pins(settings):
        if pin is None:
            continue
        usable: list[Pin] = list(chip.pins)
        if flag in ("--relay-pin", "--plug-pin"):
            usable = [each for each in chip.pins if each not in chip.unsteady_pins]
        if pin not in usable and (flag, pin) != ("--led-pin", chip.led_pin):
            raise InputError(
                f"{flag}: the {chip.title} cannot use pin {pin} for this: "
                f"give one of {', '.join(map(str, usable))}"
            )
        if pin in taken:
            raise InputError(f"{flag}: pin {pin} is taken by {taken[pin]}: move one of them")
        taken[pin] = flag


def _choose_uarts(settings: Settings, chip: Chip) -> None:
    free = dict(chip.uarts or {})
    for flag, number in (("charger", 1), ("soc", chip.last_uart)):
        part = settings[flag]
        if not part or "tx" not in part:
            continue
        if chip.uarts:
            if (part["tx"], part["rx"]) not in free:
                raise InputError(
                    f"--{flag}-pins: the {chip.title} has no free UART on {part['tx']},{part['rx']}"
                    f": give one of {' '.join(f'{tx},{rx}' for tx, rx in free)}"
                )
            number = free[part["tx"], part["rx"]]
            free = {pins: each for pins, each in free.items() if each != number}
        elif flag == "soc" and number == settings["charger"].get("uart"):
            raise InputError(
                f"--soc elm327: the {chip.title} has one free UART, and the charger needs it: "
                "give --soc topic or --soc none, or use another board"
            )
        part["uart"] = number
