"""Run one blank emulated board, until Ctrl-C.

The first line of output is its console port, for `lowtide flash` and mpremote. An emulated
charger with a car is wired to the pins that `lowtide flash` uses by default.
"""

import argparse
import signal
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from lowtide_aggregator.errors import InputError, LowtideError
from lowtide_aggregator.flashing.chips import CHIPS
from lowtide_hil.rig.devices.car import Car
from lowtide_hil.rig.devices.contact import Contact
from lowtide_hil.rig.devices.openevse import OpenEvse
from lowtide_hil.rig.live.emulator import Emulator
from lowtide_hil.rig.live.storage import Storage

_CAR_KWH = 20.0
_MOST_KWH = 66  # At the plug, for the emulated car's empty battery.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--board", choices=CHIPS, default="esp32", help="default: %(default)s")
    parser.add_argument(
        "--charger",
        choices=("openevse", "contact", "port"),
        default="openevse",
        help="with `port`, the charger UART is a second port, on the second line of output "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--car-kwh",
        type=float,
        metavar="X",
        help=f"what the car needs, or 0 for no car (default: {_CAR_KWH:g})",
    )
    parser.add_argument(
        "--storage", type=Path, metavar="FILE", help="keep the board's flash here between runs"
    )


def run(args: argparse.Namespace) -> None:
    exposed = args.charger == "port"
    if exposed and args.car_kwh is not None:
        raise InputError("--car-kwh needs an emulated charger: leave it out, or --charger port")
    car_kwh = _CAR_KWH if args.car_kwh is None else args.car_kwh
    if not 0 <= car_kwh <= _MOST_KWH:
        raise InputError(f"--car-kwh is {car_kwh:g}: give 0 to {_MOST_KWH}")
    charger = Contact() if args.charger == "contact" else OpenEvse()
    if car_kwh and not exposed:
        charger.plug(Car(car_kwh * 1000))
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))
    with ExitStack() as exits:
        storage = exits.enter_context(closing(Storage(args.storage))) if args.storage else None
        emulator = Emulator(CHIPS[args.board], charger, storage=storage, expose_charger=exposed)
        exits.enter_context(emulator)
        print(*filter(None, (emulator.port, emulator.charger_port)), sep="\n", flush=True)
        _say(f"An emulated {emulator.chip.title} is running. Ctrl-C ends it. In another terminal:")
        flags = " --charger contact --max-a 32" if args.charger == "contact" else ""
        _say(f"  lowtide flash SITE --port {emulator.port} --id NAME{flags}")
        _follow(emulator)


def _follow(emulator: Emulator) -> None:
    shown = None
    while emulator.thread.is_alive():
        with emulator.lock:
            car, draw_w = emulator.charger.car, emulator.charger.draw_w
        if car and draw_w != shown:
            shown = draw_w
            _say(f"The car draws {draw_w / 1000:.1f} kW, and needs {car.need_ws / 3.6e6:.1f} kWh.")
        emulator.thread.join(0.5)
    raise LowtideError("the emulator has failed: the traceback above gives the cause")


def _say(text: str) -> None:
    with suppress(BrokenPipeError):
        print(text, file=sys.stderr, flush=True)
