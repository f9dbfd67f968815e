"""A linear programme that is built from arrays, and solved by HiGHS."""

import numpy as np
from numpy.typing import ArrayLike

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.errors import InputError, LowtideError


class Unsolved(InputError):
    """The programme is too large, or there is no solver."""


class Programme:
    """Each column lies between 0 and its upper bound. Add them all before the first `minimise`."""

    def __init__(self) -> None:
        try:
            import highspy
        except ImportError:
            raise Unsolved(
                "the least bill needs the package highspy: install it, on a 64-bit system"
            ) from None
        self._solver = highspy.Highs()
        self._solver.setOptionValue("output_flag", False)
        self._optimal = highspy.HighsModelStatus.kOptimal

    def columns(self, upper: Floats) -> Ints:
        first = self._solver.getNumCol()
        self._solver.addVars(len(upper), np.zeros(len(upper)), upper)
        return first + np.arange(len(upper))

    def rows(self, lower: Floats, upper: Floats, *terms: tuple[Ints, Ints, ArrayLike]) -> None:
        """A term has an entry's row, counted from the first of these, its column and its factor."""
        spread = [np.broadcast_arrays(*term) for term in terms]
        row, column, factor = map(np.concatenate, zip(*spread, strict=True))
        order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[order], np.arange(len(lower)))
        self._solver.addRows(
            len(lower), lower, upper, len(row), starts, column[order], factor[order]
        )

    def cost(self, columns: Ints, each: ArrayLike) -> None:
        self._solver.changeColsCost(len(columns), columns, np.full(len(columns), each, np.float64))

    def minimise(self) -> Floats:
        """Each column's value. After a change of costs, it starts from the last solution."""
        self._solver.run()
        if (status := self._solver.getModelStatus()) != self._optimal:
            raise LowtideError(f"HiGHS failed: {self._solver.modelStatusToString(status)}")
        return np.array(self._solver.getSolution().col_value)
