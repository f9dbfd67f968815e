"""Checks a meter that includes the chargers against the steps that the boards report."""

from collections import deque
from dataclasses import dataclass

STEP_W = 1300  # Just under 6 A.
_REPORT_S = 10  # A report that was lost is repeated within this time.
_LOOK_BACK_S = 30  # Longer than it takes a grant to become a draw, and a draw a settled report.


@dataclass(frozen=True)
class _Sample:
    at_s: float
    meter_w: float
    chargers_w: int
    unsure_w: int = 0


class Plausibility:
    """`verdict` is "", or why the meter is not trusted: "frozen", "reversed" or "implausible".

    A board may be the one that is wrong, or a step in the base load may hide a car's. So only two
    steps by two boards settle the matter. On less, a meter that has followed a step before stays
    trusted. Any verdict ends when the meter follows a step.

    A meter `is_masked` while it moves but shows no steps. A home battery does that, and so does a
    meter that does not include the chargers after all. Its readings are still true.
    """

    def __init__(self) -> None:
        self.verdict = ""
        self.is_masked = False
        self.evidence = ""
        self._chargers_w = 0
        self._steps: deque[tuple[float, int, int]] = deque()  # When, seat and watts.
        self._samples: deque[_Sample] = deque()
        self._witnesses: set[int] = set()
        self._failures = 0
        self._proven = False
        self._judged = _Sample(0, 0, 0)

    def step(self, seat: int, change_w: int, now_s: float) -> None:
        self._chargers_w += change_w
        self._steps.append((now_s, seat, change_w))

    def lose_track(self) -> None:
        """The chargers' draw may have changed unreported, so earlier readings prove nothing."""
        self._samples.clear()

    def read(self, meter_w: float, now_s: float, lag_s: float, unsure_w: int) -> None:
        """`unsure_w` is the power granted to boards whose report is overdue."""
        latest, samples = _Sample(now_s, meter_w, self._chargers_w, unsure_w), self._samples
        samples.append(latest)
        while samples[0].at_s < now_s - _LOOK_BACK_S - 2 * lag_s:
            samples.popleft()
        while self._steps and self._steps[0][0] < samples[0].at_s:
            self._steps.popleft()
        if self.verdict == "frozen":
            self.verdict = "frozen" if meter_w == self._judged.meter_w else ""

        before = [each for each in samples if each.at_s <= samples[0].at_s + lag_s]
        after = [each for each in samples if each.at_s > now_s - max(lag_s + 2, _REPORT_S)]
        earlier = samples[max(len(samples) - len(after) - 1, 0)]
        if earlier.at_s <= before[-1].at_s:
            return
        levels_w = [each.chargers_w for each in (earlier, *after)]
        levels_before_w = [each.chargers_w for each in before]
        rise_w, fall_w = min(levels_w) - max(levels_before_w), max(levels_w) - min(levels_before_w)
        step_w = max(rise_w, 0) or min(fall_w, 0)
        if abs(step_w) >= STEP_W + max(each.unsure_w for each in samples):
            self._judge(step_w, before, after)
            samples.clear()

    def _settled(self) -> bool:
        return self._failures > 1 and len(self._witnesses) > 1

    def _judge(self, step_w: int, before: list[_Sample], after: list[_Sample]) -> None:
        latest = after[-1]
        moved_w = latest.meter_w - before[0].meter_w
        ratio = moved_w / step_w
        if all(each.meter_w == latest.meter_w for each in self._samples):
            verdict = "frozen"
        elif _spread_w(before) > abs(step_w) / 4:
            return  # The base load is too restless for this step to show.
        elif 0.25 < ratio < 50:  # A single-phase car on a three-phase charger gives a third.
            self.verdict, self._proven, self._failures = "", True, 0
            self.is_masked = False
            self._witnesses.clear()
            return
        elif step_w < 0 and not self.verdict:
            return  # The guard cuts because the base load rose, so a fall proves nothing.
        elif -1.25 < ratio < -0.25 or abs(ratio) < 0.1 or ratio > 200:
            self._witnesses |= {seat for _, seat, change_w in self._steps if change_w * step_w > 0}
            self._failures += 1
            # A fall in the base load can look like a reversed clamp, but does not lead to export.
            is_doubtful = self._proven or ratio < -0.25 and latest.meter_w > -abs(step_w) / 4
            if is_doubtful and not self._settled():
                return
            # Kilowatts that are taken for watts follow a step exactly, at a thousandth.
            is_steady = _spread_w(before) < abs(moved_w) / 4 and _spread_w(after) <= abs(moved_w)
            is_scaled = 0.0002 < ratio < 0.01 and (is_steady or self.verdict == "implausible")
            self.is_masked = abs(ratio) < 0.1 and not is_scaled
            verdict = "reversed" if ratio < -0.25 else "" if self.is_masked else "implausible"
        else:
            return
        self.verdict, self._judged = verdict, latest
        self.evidence = f"the chargers moved by {step_w:+d} W and the meter by {moved_w:+.0f} W"


def _spread_w(samples: list[_Sample]) -> float:
    return max(each.meter_w for each in samples) - min(each.meter_w for each in samples)
