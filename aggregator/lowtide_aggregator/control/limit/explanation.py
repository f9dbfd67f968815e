"""The arithmetic of a cut, for the log."""

import logging

import numpy as np

from lowtide_aggregator.control.arrays import Floats, Ints, Mask
from lowtide_aggregator.control.roster import Roster

_NAMES = 8

log = logging.getLogger("lowtide")


def explain_cut(
    roster: Roster,
    cut: Mask,
    before_w: Ints,
    after_w: Ints,
    asked_w: Floats,
    limit_w: Floats,
    base_w: Floats,
    beyond_w: Floats,
    room_w: Floats,
) -> None:
    """Name the limit that is furthest exceeded among those that the cut seats count on."""
    layout = roster.layout
    lacking_w = np.where(layout.load_w(cut * 1) > 0, asked_w - room_w, -np.inf)
    place = divmod(int(np.argmax(lacking_w)), 4)
    supply = f"limit {limit_w[place]:.0f} - base {base_w[place]:.0f}"
    if (share_w := room_w[place] + beyond_w[place]) < limit_w[place] - base_w[place] - 1:
        supply = f"the chargers' cap or the parent's share {share_w:.0f}"
    changes = [
        f"{roster.chargers[seat].name} {before_w[seat]} -> {after_w[seat]} W"
        for seat in np.flatnonzero(cut)[:_NAMES]
    ]
    log.info(
        "cut on %s: %s - drawn beyond grants %.0f = %.0f W of room, against %.0f W wanted or "
        "counted as fallback; %d lowered: %s",
        layout.circuits.describe(*place), supply, beyond_w[place], room_w[place], asked_w[place],
        cut.sum(), ", ".join(changes),
    )  # fmt: skip
