from contextlib import ExitStack

import pytest

from tests.support.pages import Garage
from tests.support.sites import in_process_rig


@pytest.fixture
def make_garage(tmp_path, make_rig):
    """With `emulated`, the boards are MicroPython processes."""
    with ExitStack() as exits:

        def make(*args, emulated=False, **options):
            world = (make_rig if emulated else in_process_rig)(meter_includes_chargers=False)
            return exits.enter_context(Garage(tmp_path / "site", world, *args, **options))

        yield make


@pytest.fixture
def garage(make_garage):
    return make_garage()
