"""What a meter tells the gateway."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """Import is positive and export negative, for the total and for each phase."""

    total_w: float
    phase_a: tuple[float, float, float] | None = None
    circuit: str = ""  # Empty for the site's own meter.
