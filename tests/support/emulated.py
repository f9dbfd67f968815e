"""A free-running emulated board inside the test's process, and `lowtide flash` for it."""

from contextlib import closing, contextmanager

from lowtide_aggregator import cli
from lowtide_aggregator.flashing.console import ConsolePort
from lowtide_aggregator.flashing.remote import Remote
from lowtide_hil.rig.live.emulator import Emulator
from tests.support.brokers import wait_until


class _Board(Emulator):
    @property
    def contactor_closed(self):
        return self.charger.contactor_closed

    def plug(self, car):
        with self.lock:
            self.charger.plug(car)
        return car

    def unplug(self):
        with self.lock:
            self.charger.unplug()


def emulated_board(*args, **options):
    """A context manager for a blank board with an OpenEVSE and no car.

    It has `port`, `plug(car)`, `unplug()`, `contactor_closed`, `charger`, `console`,
    `cut_power()` and `restore_power()`.
    """
    return _Board(*args, **options)


def flash(site, board, name="c1", *flags):
    """Run `lowtide flash` in this process, and return its exit status."""
    return cli.main(["flash", str(site.path), "--port", board.port, "--id", name, *flags])


def quick_flash(site, board, name="c1", *flags):
    """`flash`, without the wait for the link."""
    return flash(site, board, name, "--watch-s", "0", *flags)


@contextmanager
def halted(board):
    """The board's files, as a `Remote`. The board restarts afterwards."""
    with closing(ConsolePort(board.port)) as console:
        console.halt()
        yield Remote(console)
        boots = board.boots
    wait_until(lambda: board.boots > boots)
