"""Starts a free-running board as its port would: the file system, boot.py, main.py, the prompt.

Arguments: the descriptor of the line to the emulator, the flash image, the platform, the machine's
name, and the prompt to start at.
"""

import os
import sys

import live_console
import live_flash
import live_machine
import live_network
import live_repl
import live_time
import micropython
from live_host import Gone, call


class Overlay:
    """A built-in object with some of its attributes replaced."""

    def __init__(self, base: object, **attributes: object) -> None:
        self._base = base
        for name, value in attributes.items():
            setattr(self, name, value)

    def __getattr__(self, name: str) -> object:
        return getattr(self._base, name)


def _run_file(name: str) -> None:
    if name in os.listdir():
        with open(name, "rb") as file:
            source = file.read()
        live_repl.run(source, name)


def _boot() -> None:
    platform, machine, prompt = sys.argv[3:6]
    live_flash.mount()
    sys.path[:] = ["", ".frozen", "/lib"]
    console = live_console.Text()
    implementation = Overlay(sys.implementation, _machine=machine)
    sys.modules.update(
        machine=live_machine,
        network=live_network,
        time=live_time,
        micropython=Overlay(micropython, kbd_intr=live_console.kbd_intr),
        sys=Overlay(
            sys, platform=platform, implementation=implementation, stdin=console, stdout=console
        ),
    )
    live_repl.raw = prompt == "raw"
    call("started")
    try:
        _run_file("boot.py")
        if not live_repl.raw:
            _run_file("main.py")
        live_repl.serve("MicroPython v%d.%d.%d; " % sys.implementation.version[:3] + machine)
    except SystemExit:
        print("MPY: soft reboot")
        call("soft_reset", live_repl.raw)


try:
    _boot()
except Gone:
    pass
