"""Run one blank emulated board, until Ctrl-C.

The first line of output is its console port, for `lowtide flash` and mpremote. An emulated
charger with a car is wired to the pins that `lowtide flash` uses by default. Type `unplug`,
`plug` or `plug KWH` to move the car.
"""

import argparse
import signal
import sys
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing.chips import CHIPS, ESP32, PICO_W
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.openevse import OpenEvse
from lowtide_hil.rig.live.bay import MOST_KWH, USAGE, USUAL_KWH, Bay
from lowtide_hil.rig.live.emulator import Emulator
from lowtide_hil.rig.live.storage import Storage
from lowtide_hil.rig.live.typed import TypedLines

_CAR_KW_PER_PHASE = 7.2
_PASS_S = 0.2


class _Number(NamedTuple):
    kind: type
    low: float
    high: float
    default: float | None
    help: str


# What the emulated charger and its car are really like.
_NUMBERS = {
    "--phases": _Number(int, 1, 3, 1, "how many phases the charger has"),
    "--volts": _Number(int, 90, 280, 230, "the true voltage of each phase"),
    "--ammeter": _Number(float, 0, 2, 1, "what the OpenEVSE's ammeter reads for each true amp"),
    "--car-kwh": _Number(float, 0, MOST_KWH, USUAL_KWH, "what the car needs, or 0 for no car"),
    "--car-kw": _Number(float, 1, 44, None, "the most that it takes (default: 7.2 on each phase)"),
    "--car-phases": _Number(int, 1, 3, None, "how many phases it can use (default: all)"),
    "--car-min-a": _Number(int, 6, 32, 6, "it draws nothing on a smaller offer"),
    "--car-overdraw": _Number(float, 0.5, 2, 1, "what it draws for each amp that it is offered"),
    "--car-taper-pct": _Number(int, 0, 99, None, "the SoC from which it slows (default: never)"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    boards = (ESP32.key, PICO_W.key)  # The emulated `machine` has the pins of only these.
    parser.add_argument("--board", choices=boards, default=ESP32.key, help="default: %(default)s")
    parser.add_argument(
        "--charger",
        choices=("openevse", "contact", "port"),
        default="openevse",
        help="with `port`, the charger UART is a second port, on the second line of output "
        "(default: %(default)s)",
    )
    for flag, number in _NUMBERS.items():
        default = "" if number.default is None else f" (default: {number.default:g})"
        metavar = "N" if number.kind is int else "X"
        parser.add_argument(flag, type=number.kind, metavar=metavar, help=number.help + default)
    parser.add_argument(
        "--storage", type=Path, metavar="FILE", help="keep the board's flash here between runs"
    )


def run(args: argparse.Namespace) -> None:
    exposed = args.charger == "port"
    charger, bay = _equip(args)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))
    with ExitStack() as exits:
        storage = exits.enter_context(closing(Storage(args.storage))) if args.storage else None
        emulator = Emulator(CHIPS[args.board], charger, storage=storage, expose_charger=exposed)
        exits.enter_context(emulator)
        print(*filter(None, (emulator.port, emulator.charger_port)), sep="\n", flush=True)
        _say(f"An emulated {emulator.chip.title} is running. Ctrl-C ends it. In another terminal:")
        flags = " --charger contact --max-a 32" if args.charger == "contact" else ""
        if charger.phases > 1:
            flags += " --phases " + ",".join("123"[: charger.phases])
        _say(f"  lowtide flash SITE --port {emulator.port} --id NAME{flags}")
        if exposed:
            emulator.thread.join()
        else:
            _say(f"Here, {USAGE}.")
            _follow(emulator, bay)
        raise LowtideError("the emulator has failed: the traceback above gives the cause")


def _equip(args: argparse.Namespace) -> tuple[OpenEvse | Contact, Bay]:
    given = partial(_checked, args)
    kind = Contact if args.charger == "contact" else OpenEvse
    charger = kind(volts=given("--volts"), phases=given("--phases"))
    charger.ammeter = given("--ammeter")
    if kind is Contact and args.ammeter is not None:
        raise InputError("--ammeter: an enable contact measures nothing, so leave it out")
    phases = min(given("--car-phases") or charger.phases, charger.phases)
    new_car = partial(
        Car,
        max_w=round((given("--car-kw") or _CAR_KW_PER_PHASE * phases) * 1000),
        phases=phases,
        min_a=given("--car-min-a"),
        overdraw=given("--car-overdraw"),
        taper_from_pct=given("--car-taper-pct"),
    )
    bay = Bay(charger, new_car)
    if (need_kwh := given("--car-kwh")) and args.charger != "port":
        bay.plug(need_kwh)
    return charger, bay


def _checked(args: argparse.Namespace, flag: str) -> Any:
    number, value = _NUMBERS[flag], getattr(args, flag[2:].replace("-", "_"))
    if value is None:
        return number.default
    if args.charger == "port":
        raise InputError(f"{flag} needs an emulated charger: leave it out, or --charger port")
    if not number.low <= value <= number.high:
        raise InputError(f"{flag} is {value}: give {number.low:g} to {number.high:g}")
    return value


def _follow(emulator: Emulator, bay: Bay) -> None:
    """Obey typed lines, and tell each change of the draw, for as long as the emulator runs."""
    typed, shown = TypedLines(), None
    while emulator.thread.is_alive():
        for line in typed.take():
            try:
                with emulator.lock:
                    bay.obey(line)
            except InputError as error:
                _say(str(error))
        with emulator.lock:
            car, draw_w = emulator.charger.car, emulator.charger.draw_w
        draw = f"{draw_w / 1000:.1f} kW"
        if shown != (car, draw):
            shown = car, draw
            if car:
                _say(f"The car draws {draw}, and needs {car.need_ws / 3.6e6:.1f} kWh.")
            else:
                _say("No car is plugged in.")
        emulator.thread.join(_PASS_S)


def _say(text: str) -> None:
    with suppress(BrokenPipeError):
        print(text, file=sys.stderr, flush=True)
