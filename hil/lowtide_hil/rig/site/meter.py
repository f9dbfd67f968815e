"""A meter that is slow, late, or gives only a total."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

from lowtide_aggregator.control.reading import Reading
from lowtide_aggregator.errors import InputError


class Meter:
    """Reports once in each `period_s` what was true `delay_s` earlier.

    It sees the truth only at the rig's steps, so longer steps make it slower and later.
    """

    def __init__(self, period_s: int = 1, delay_s: int = 0, total_only: bool = False) -> None:
        if period_s < 1 or delay_s < 0:
            raise InputError("give a meter a period_s of 1 or more, and a delay_s of 0 or more")
        self.period_s, self.delay_s, self.total_only = period_s, delay_s, total_only
        self._clock: Callable[[], int] | None = None
        self._samples: deque[tuple[int, Reading]] = deque()
        self._due_s = 0

    def mount(self, clock: Callable[[], int]) -> None:
        """The rig calls this when the meter is assigned to it or to a circuit."""
        self._clock = clock

    def __call__(self, true: Reading) -> Reading | None:
        if self._clock is None:
            raise InputError("this Meter has no clock: assign it to `rig.meter` before wrapping it")
        now_s, samples = self._clock(), self._samples
        samples.append((now_s, true))
        while len(samples) > 1 and samples[1][0] <= now_s - self.delay_s:
            samples.popleft()
        taken_s, reading = samples[0]
        if now_s < self._due_s or taken_s > now_s - self.delay_s:
            return None
        self._due_s = now_s - now_s % self.period_s + self.period_s
        return replace(reading, phase_a=None) if self.total_only else reading
