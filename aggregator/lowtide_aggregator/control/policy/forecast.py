"""Forecasts of base load and of cars, learned one quarter-hour step at a time.

A step is numbered on the local clock, from a Monday's midnight. Each forecast covers the current
step and those after it. `state` lists the arrays that hold all that was learned.
"""

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_common.auto import STEP_S, STEPS

DAY = 86400 // STEP_S
_AHEAD = np.arange(STEPS)
_WEEKDAY, _WEEKEND, _ANY_DAY = 0, 1, 2
# By the step of the week, with room to look ahead from its last.
_CLOCK = np.arange(7 * DAY + STEPS) % DAY
_KIND = np.where(np.arange(7 * DAY + STEPS) // DAY % 7 < 5, _WEEKDAY, _WEEKEND)


def _window(step: int) -> tuple[Ints, Ints]:
    """The kind of day and the time of day of each step from this one."""
    start = step % (7 * DAY)
    return _KIND[start : start + STEPS], _CLOCK[start : start + STEPS]


def _push(history: Floats, newest: Floats | float) -> None:
    history[1:] = history[:-1]
    history[0] = newest


def _smooth(load_w: Floats) -> Floats:
    load_w[1:-1] = (load_w[:-2] + 2 * load_w[1:-1] + load_w[2:]) / 4
    return load_w


class DailyShape:
    """The usual base load by time of day, plus what the kind of day and yesterday add to it.

    How much those two add is fitted, since an office has weekends and sunshine has none.
    """

    _PRIOR = np.array([0.6, 0.15])
    _PRIOR_STEPS = 3 * DAY
    _MEMORY = 1 - 1 / (28 * DAY)

    def __init__(self) -> None:
        self._seen = np.zeros((3, DAY))
        self._mean_w = np.zeros(DAY)
        self._kind_w = np.zeros((2, DAY))
        self._yesterday_w = np.zeros(DAY)
        self._moments = np.zeros((2, 3))
        self._fitted = np.zeros(1)
        self._gains = self._PRIOR.copy()
        self.state = [
            *(self._seen, self._mean_w, self._kind_w, self._yesterday_w),
            *(self._moments, self._fitted, self._gains),
        ]

    def expect_w(self, step: int, now_w: float) -> Floats:
        """A time of day that has never been seen is expected at the mean of those that have."""
        kind, clock = _window(step)
        seen = self._seen[_ANY_DAY] > 0
        day_w = np.where(seen, self._mean_w, (self._mean_w.sum() + now_w) / (seen.sum() + 1))
        day_w += self._gains[1] * self._yesterday_w
        return _smooth((day_w + self._gains[0] * self._kind_w)[kind, clock])

    def has_seen(self, step: int) -> bool:
        return bool(self._seen[_ANY_DAY, step % DAY])

    def learn(self, step: int, load_w: float) -> None:
        kind, clock = _KIND[step % (7 * DAY)], step % DAY
        if self.has_seen(step):
            excess_w = load_w - self._mean_w[clock]
            self._fit(np.array([self._kind_w[kind, clock], self._yesterday_w[clock], excess_w]))
        self._seen[kind, clock] += 1
        self._seen[_ANY_DAY, clock] += 1
        weight = max(0.05, 1 / self._seen[_ANY_DAY, clock])
        self._mean_w[clock] += weight * (load_w - self._mean_w[clock])
        self._yesterday_w[clock] = excess_w = load_w - self._mean_w[clock]
        weight = max(0.12, 1 / (self._seen[kind, clock] + 1))
        self._kind_w[kind, clock] += weight * (excess_w - self._kind_w[kind, clock])

    def _fit(self, sample_w: Floats) -> None:
        self._moments += sample_w[:2, None] * sample_w - (1 - self._MEMORY) * self._moments
        self._fitted += 1 - (1 - self._MEMORY) * self._fitted
        if sample_w[2]:
            ridge = self._PRIOR_STEPS * self._moments.trace() / 2 / self._fitted[0] + 1
            square = self._moments[:, :2] + ridge * np.eye(2)
            gains = np.linalg.solve(square, self._moments[:, 2] + ridge * self._PRIOR)
            self._gains[:] = gains.clip(0, 1.2)


class BaseForecast:
    """The daily shape, corrected by how far today has strayed from it.

    What a deviation foretells depends on the hour: a dull morning says much about noon and nothing
    about the night. So a ridge regression is kept for each part of the day and each distance.
    """

    _PARTS = 12
    _RATES = np.array([1, 0.15, 0.015])  # The deviation now, over two hours, and over a day.
    _PRIOR = np.outer(0.96**_AHEAD, [1, 0, 0])
    _PRIOR_DAYS = 3
    _MEMORY = 1 - _PARTS / (50 * DAY)

    def __init__(self) -> None:
        self._shape = DailyShape()
        self._recent_w = np.zeros((STEPS, 3))  # The three deviations at each step, newest first.
        self._squares = np.zeros((self._PARTS, 3, 3))
        self._products = np.zeros((self._PARTS, STEPS, 3))
        self._samples = np.zeros(self._PARTS)
        self.state = [
            *self._shape.state,
            *(self._recent_w, self._squares, self._products, self._samples),
        ]
        # Each time of day borrows from the parts that lie within three hours of it.
        middles = (np.arange(self._PARTS) + 0.5) * DAY / self._PARTS - 0.5
        apart = abs((np.arange(DAY)[:, None] - middles + DAY / 2) % DAY - DAY / 2)
        self._blend = np.maximum(0, 1 - apart / (DAY / 8))

    def expect_w(self, step: int, now_w: float) -> Floats:
        usual_w = self._shape.expect_w(step, now_w)
        deviations_w = self._deviations_w(now_w - usual_w[0])
        blend = self._blend[step % DAY]
        square = (blend @ self._squares.reshape(self._PARTS, -1)).reshape(3, 3)
        products = (blend @ self._products.reshape(self._PARTS, -1)).reshape(STEPS, 3)
        days = max(1, blend @ self._samples / blend.sum() * self._PARTS / DAY)
        ridge = self._PRIOR_DAYS * square[0, 0] / days + 1e-6 * square.trace() + 1
        weights = np.linalg.solve(square + ridge * np.eye(3), deviations_w)
        expected_w: Floats = usual_w + (products + ridge * self._PRIOR) @ weights
        expected_w[0] = now_w
        return expected_w

    def learn(self, step: int, load_w: float) -> float:
        """Returns how far the load lay from the daily shape."""
        miss_w = float(load_w - self._shape.expect_w(step, load_w)[0])
        # A miss against a mere guess, on the first day, would mislead the regression for weeks.
        deviation_w = miss_w if self._shape.has_seen(step) else 0.0
        self._shape.learn(step, load_w)
        _push(self._recent_w, self._deviations_w(deviation_w))
        parts = (step - _AHEAD) % DAY * self._PARTS // DAY
        kept = self._MEMORY * self._products[parts, _AHEAD]
        self._products[parts, _AHEAD] = kept + self._recent_w * deviation_w
        part, newest_w = parts[0], self._recent_w[0]
        self._squares[part] = self._MEMORY * self._squares[part] + newest_w[:, None] * newest_w
        self._samples[part] = self._MEMORY * self._samples[part] + 1
        return miss_w

    def skip(self) -> None:
        """A step went by unseen."""
        _push(self._recent_w, 0.96 * self._recent_w[0])

    def _deviations_w(self, deviation_w: float) -> Floats:
        deviations_w: Floats = self._recent_w[0] + self._RATES * (deviation_w - self._recent_w[0])
        return deviations_w


class OtherCars:
    """The load that today's plans leave out: cars yet to arrive, and cars that send no plan.

    It is learned as what was drawn less what had been planned for that step, by time of day and by
    how long before the plans were made. That also cancels any steady bias in the plans.
    """

    _LEADS = np.array([0, 1, 2, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 56, 64, 80, 96, 128, 191])
    _PLACE = np.interp(_AHEAD, _LEADS, np.arange(len(_LEADS)))
    _BELOW = np.minimum(_PLACE.astype(np.int64), len(_LEADS) - 2)
    _BEYOND = _PLACE - _BELOW
    _FADE = 0.7 * 0.925**_AHEAD

    def __init__(self) -> None:
        leads = len(self._LEADS)
        self._seen = np.zeros((3, DAY))
        # A column for each lead, and a last one for the cars without a plan.
        self._usual_w = np.zeros((3, DAY, leads + 1))
        self._blended_w = np.zeros((2, DAY, leads + 1))
        self._planned_w = np.zeros((STEPS, leads))  # The plans that each step saw, newest first.
        self._surprise_w = np.zeros(1)
        self.state = [self._seen, self._usual_w, self._blended_w, self._planned_w, self._surprise_w]

    def expect_w(self, step: int) -> Floats:
        kind, clock = _window(step)
        rows_w = self._blended_w[kind, clock]
        below_w, above_w = rows_w[_AHEAD, self._BELOW], rows_w[_AHEAD, self._BELOW + 1]
        usual_w = _smooth(below_w + self._BEYOND * (above_w - below_w) + rows_w[:, -1])
        return usual_w + self._surprise_w * self._FADE

    def learn(self, step: int, plans_w: Floats, planned_w: float, unplanned_w: float) -> None:
        """`plans_w` are the plans that the outlook held in this step."""
        kind, clock = _KIND[step % (7 * DAY)], step % DAY
        _push(self._planned_w, plans_w[self._LEADS])
        foreseen_w = self._planned_w[self._LEADS, np.arange(len(self._LEADS))]
        left_out_w = np.append(planned_w - foreseen_w, unplanned_w)
        self._surprise_w += 0.4 * (
            unplanned_w - self._blended_w[kind, clock, -1] - self._surprise_w
        )
        usual_w, seen = self._usual_w[:, clock], self._seen[:, clock]
        for row, least in (kind, 0.16), (_ANY_DAY, 0.1):
            seen[row] += 1
            usual_w[row] += max(least, 1 / seen[row]) * (left_out_w - usual_w[row])
        trust = np.minimum(seen[:2, None], 5)
        self._blended_w[:, clock] = (trust * usual_w[:2] + usual_w[_ANY_DAY] / 2) / (trust + 0.5)

    def skip(self, plans_w: Floats) -> None:
        """A step went by unseen."""
        _push(self._planned_w, plans_w[self._LEADS])
        self._surprise_w *= 0.925
