"""Which of several chargers' steps are in the change that a meter has shown."""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask

MOST_SEATS = 8  # With more at once, too many sums lie close together.
MOST_GAIN = 1.3  # A meter may show this much more than an ammeter, or a voltage that is assumed.
_NOISE_W = 350  # How far the base load may move meanwhile.
_COUNT_ERROR = 0.18  # One, two and three phases can still be told apart.


def subsets(steps_w: Floats, gains: Floats, seen_w: float) -> Mask:
    """A row for each choice of steps that would explain `seen_w`.

    `gains` has two rows, with the least and the most that each step may show of its size.
    """
    choices = (np.arange(2 ** len(steps_w))[:, None] >> np.arange(len(steps_w))) & 1
    low_w, high_w = np.sort(steps_w * gains, axis=0) @ choices.T
    found: Mask = choices[(low_w - _NOISE_W <= seen_w) & (seen_w <= high_w + _NOISE_W)] > 0
    return found


def agreed(choices: Mask, known: Ints) -> Ints:
    """1 for a step that is in every choice, -1 for one that is in none, and otherwise 0.

    `known` says the same of steps that are believed. It decides only about the others.
    """
    kept = choices[((known == 0) | (choices == (known > 0))).all(axis=1)]
    return np.where(known == 0, _common(kept if len(kept) else choices), _common(choices))


def phase_count(step_w: float, seen_w: float, watts_by_count: dict[int, float]) -> int:
    """How many phases a car uses, given the total for each count per watt of step. Or 0."""
    errors = {count: abs(seen_w / (step_w * each) - 1) for count, each in watts_by_count.items()}
    count = min(errors, key=errors.__getitem__)
    return count if errors[count] <= _COUNT_ERROR else 0


def _common(choices: Mask) -> Ints:
    return np.select([choices.all(axis=0), choices.any(axis=0)], [1, 0], -1)
