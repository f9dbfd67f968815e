"""How a charger is really connected, whatever its enrolment says."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Wiring:
    """What is left out is as enrolled.

    phases: the site's lines, in the order of the charger's terminals.
    circuit: the circuit that feeds it, or "" for the main fuse.
    ammeter: what its ammeter, on the first terminal, reads for each true amp.
    """

    phases: tuple[int, ...] = ()
    circuit: str | None = None
    ammeter: float = 1.0
