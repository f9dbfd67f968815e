"""What looks wrong in a meter's values. Each finding names its likely cause and the cure."""

from collections.abc import Iterator

from lowtide_aggregator.meters.currents import Mounting
from lowtide_aggregator.meters.sample import Sample

_CLEAR_W = 300  # Less than this may be noise, or values from different moments.
_TINY_W = 30  # A house draws more than this, and seldom as many kilowatts.
_TOLERANCE = 0.3
_MOST_APPARENT = 5  # Times the real power.


def about_missing(mounting: Mounting, sample: Sample) -> str:
    """Empty unless some phase is unknown."""
    if not (unknown := mounting.unknown(sample)):
        return ""
    gap = f"nothing for {_named(unknown)}" if len(sample.channels) > 1 else "only a total"
    one = "[1, 2]" if mounting.grid == "no-neutral" else "[1]"
    return (
        f"it gives {gap}, so all load counts on each phase: "
        f"if fewer phases run through it, list them, as in phases = {one}"
    )


def about_values(mounting: Mounting, sample: Sample) -> Iterator[tuple[str, str]]:
    """The kind of each finding, and its text."""
    yield from _about_sizes(mounting, sample)
    phase_a = mounting.currents(sample) or ()
    exporting = [n for n, amps in enumerate(phase_a, 1) if amps * mounting.volts < -_CLEAR_W]
    if exporting and max(phase_a) * mounting.volts > _CLEAR_W:
        cure = "without solar power or a battery there, a clamp is on backwards"
        yield "export", f"it shows export only on {_named(exporting)}: {cure}"
    elif sample.total_w < -_CLEAR_W:
        yield "export", "it shows export: without solar power or a battery, change `reversed`"
    if phase_a and sample.total_w > _CLEAR_W:
        for phase in mounting.lines(sample):
            if not phase_a[phase - 1]:
                yield f"idle {phase}", f"L{phase} is exactly 0 A: check its clamp and its wire"


def _about_sizes(mounting: Mounting, sample: Sample) -> Iterator[tuple[str, str]]:
    channels, total_w = sample.channels, sample.total_w
    powers = [each.watts for each in channels if each.watts is not None]
    currents = [abs(each.amps) for each in channels if each.amps is not None]
    is_whole = channels and not mounting.unknown(sample)
    has_powers = is_whole and len(powers) == len(channels)
    real_w = sum(map(abs, powers)) if has_powers else abs(total_w)
    if 0 < real_w < _TINY_W:
        yield "size", f"it reads only {total_w:.3g} W: if that is in kW, correct the unit or scale"
    elif is_whole and len(currents) == len(channels):
        apparent_w = sum(currents) * mounting.volts
        most_w = (apparent_w + sample.whole_amps * len(currents) * mounting.volts) * (
            1 + _TOLERANCE
        )
        # Without each phase's power, export on one may hide import on another.
        is_low = has_powers and apparent_w > _MOST_APPARENT * max(real_w, _CLEAR_W)
        if is_low or real_w > most_w + _CLEAR_W:
            facts = f"{sum(currents):.1f} A in all do not go with {real_w:.0f} W"
            yield "size", f"{facts}: check the scales, the order of the clamps, and [site] volts"
    if has_powers and abs(sum(powers) - total_w) > _CLEAR_W + _TOLERANCE * real_w:
        facts = f"its phases add up to {sum(powers):.0f} W, but its total is {total_w:.0f} W"
        yield "sum", f"{facts}: check which values are read, and their signs"


def _named(phases: list[int]) -> str:
    return " and ".join(f"L{phase}" for phase in phases)
