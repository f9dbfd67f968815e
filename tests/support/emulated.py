"""A free-running emulated board inside the test's process, and `lowtide flash` for it."""

from lowtide_aggregator import cli
from lowtide_hil.rig.live.emulator import Emulator


def emulated_board(*args, **options):
    """A context manager for a blank board with an OpenEVSE and no car.

    It has `port`, `plug(car)`, `unplug()`, `contactor_closed`, `charger`, `console`,
    `cut_power()` and `restore_power()`.
    """
    return Emulator(*args, **options)


def flash(site, board, name="c1", *flags):
    """Run `lowtide flash` in this process, and return its exit status."""
    return cli.main(["flash", str(site.path), "--port", board.port, "--id", name, *flags])
