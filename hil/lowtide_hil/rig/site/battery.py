"""A home battery that holds the main meter near zero."""

import random
from collections import deque


class Battery:
    """Covers the site's load up to `max_w`, and stores its export, `delay_s` after each change.

    stored_wh: what it holds at the start. None is full.
    noise_w: how far it misses zero, either way, while it regulates.
    phases: the lines of its inverter. Empty for all of them.
    """

    def __init__(
        self,
        max_w: float,
        capacity_wh: float = 10_000,
        *,
        stored_wh: float | None = None,
        delay_s: int = 2,
        noise_w: float = 15,
        phases: tuple[int, ...] = (),
        seed: int = 0,
    ) -> None:
        self.max_w, self.capacity_wh = max_w, capacity_wh
        self.stored_wh = capacity_wh if stored_wh is None else stored_wh
        self.delay_s, self.noise_w, self.phases = delay_s, noise_w, phases
        self.output_w = 0.0  # Negative while it charges.
        self._random = random.Random(seed)
        self._age_s = 0
        self._followed_w = 0.0
        self._unfollowed: deque[tuple[int, float]] = deque()  # (age when due, watts)

    def elapse(self, seconds: int, load_w: float) -> None:
        """`load_w` is what the rest of the site takes during these seconds."""
        end_s = self._age_s + seconds
        self._unfollowed.append((self._age_s + self.delay_s, load_w))
        while self._unfollowed and self._unfollowed[0][0] <= end_s:
            due_s, due_w = self._unfollowed.popleft()
            self._run_until(due_s)
            self._followed_w = due_w
            self._regulate()
        self._run_until(end_s)
        self._regulate()

    def _run_until(self, age_s: int) -> None:
        left_wh = self.stored_wh - self.output_w * (age_s - self._age_s) / 3600
        self.stored_wh, self._age_s = min(max(left_wh, 0), self.capacity_wh), age_s

    def _regulate(self) -> None:
        most_w = self.max_w if self.stored_wh > 0 else 0
        least_w = -self.max_w if self.stored_wh < self.capacity_wh else 0
        wanted_w = self._followed_w + self._random.uniform(-self.noise_w, self.noise_w)
        self.output_w = min(max(wanted_w, least_w), most_w)
