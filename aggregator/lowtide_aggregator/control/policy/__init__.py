"""The aggregator's half of each policy: the terms that it puts into a slot's call."""

from lowtide_aggregator.control.policy.auto import Auto
from lowtide_aggregator.control.policy.base import Policy
from lowtide_aggregator.control.policy.fixed import Paper, Uncontrolled

__all__ = ["Auto", "Paper", "Policy", "Uncontrolled", "named"]


def named(name: str, slot_s: int, beta: float | None, offset_kwh: float | None) -> Policy:
    """Only "paper" uses the two constants."""
    if name == "paper":
        assert beta is not None and offset_kwh is not None
        return Paper(beta, offset_kwh, slot_s)
    return Auto(slot_s) if name == "auto" else Uncontrolled()
