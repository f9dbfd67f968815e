"""The fixtures `rig` and `make_rig`, which pytest finds wherever lowtide is installed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from lowtide_hil.rig import Rig


@pytest.fixture
def make_rig() -> Iterator[Callable[..., "Rig"]]:
    """Starts a `Rig` with the arguments given, and stops it after the test."""
    from lowtide_hil.rig import Rig  # Test runs that use no rig should not wait for the import.

    with ExitStack() as exits:

        def make(*args: Any, **options: Any) -> Rig:
            return exits.enter_context(Rig(*args, **options))

        yield make


@pytest.fixture
def rig(make_rig: Callable[..., "Rig"]) -> "Rig":
    """A rig with no limit, on which every car charges at once."""
    return make_rig()
