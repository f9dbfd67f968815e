"""A site's tree of fuses, for drawing limits and for judging them."""

from dataclasses import dataclass

import numpy as np

from lowtide_hil.rig import Circuit, Limit

PLACES = ("the total", "L1", "L2", "L3")
UNITS = ("W", "A", "A", "A")
ROUNDING = np.array([0.5, 0.005, 0.005, 0.005])


@dataclass
class Fuse:
    name: str  # Empty for the main fuse.
    parent: "Fuse | None" = None
    includes_chargers: bool | None = None  # Of its meter. None if it has none.
    total_w: int | None = None
    phase_a: int | None = None
    base_peak_w: int = 0
    base_peak_a: float = 0

    @property
    def path(self):
        """This fuse, and all that are above it."""
        return [self, *(self.parent.path if self.parent else ())]

    @property
    def limits(self):
        """In the order of `PLACES`."""
        return np.array([self.total_w or np.inf, *[self.phase_a or np.inf] * 3])

    def feeds(self, fuse):
        return any(self is each for each in fuse.path)

    def load(self, rig, with_chargers=True):
        """What truly flows, in the order of `PLACES`."""
        reading = rig.reading(with_chargers, self.name)
        return np.array([reading.total_w, *reading.phase_a])

    def panel(self, rig):
        return rig.circuits[self.name] if self.name else rig

    def describe(self):
        limits = [f"{self.total_w} W"] * bool(self.total_w)
        limits += [f"{self.phase_a} A"] * bool(self.phase_a)
        under = f" under {self.parent.name or 'main'}" if self.parent else ""
        meter = {None: "no meter", True: "metered", False: "metered without the chargers"}
        name = self.name or "main"
        return f"{name}{under}: {' and '.join(limits)}, {meter[self.includes_chargers]}"


def draw_fuses(rng, count, meters):
    """The main fuse and `count` circuits. `meters` are the choices for `includes_chargers`."""
    fuses = [Fuse("", None, rng.choice([each for each in meters if each is not None]))]
    for name in ("garage", "carport", "shed")[:count]:
        fuses.append(Fuse(name, rng.choice(fuses), rng.choice(meters)))
    return fuses


def may_have_base_load(fuse):
    """Without a meter, a limit is for the chargers alone."""
    return all(each.includes_chargers is not None for each in fuse.path)


def as_limit(fuses, grid="three-phase", volts=230):
    def peak(fuse):
        return {"base_peak_w": fuse.base_peak_w, "base_peak_a": fuse.base_peak_a}

    main, *others = fuses
    circuits = tuple(
        Circuit(f.name, f.total_w, f.phase_a, f.parent.name, f.includes_chargers, **peak(f))
        for f in others
    )
    return Limit(main.total_w, main.phase_a, volts, grid, circuits, **peak(main))
