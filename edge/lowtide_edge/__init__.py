"""The firmware of a board."""

import sys

from lowtide_common import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any


def borrow(name: str) -> "Any":
    """A module of this package that is rarely used. A board frees it after its last use."""
    path = "lowtide_edge." + name
    module = __import__(path, None, None, [name])
    if sys.implementation.name == "micropython":
        del sys.modules[path]
        delattr(sys.modules["lowtide_edge"], name)
    return module
