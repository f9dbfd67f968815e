"""How a scenario is run, and what comes of it. The rig and the model share both."""

from dataclasses import dataclass, field, replace

from lowtide_aggregator.control.arrays import Floats, Ints
from lowtide_aggregator.control.ratings import Limit


@dataclass(frozen=True)
class Options:
    policy: str = "auto"
    departures_known: bool = True
    private: bool = False
    limit_w: int | None = None
    beta: float | None = None
    offset_kwh: float | None = None
    site: Limit | None = None  # Phases and circuits. Its total gives way to `limit_w`.
    soc_known: bool = True  # If not, boards learn need and power from what their cars draw.
    # Every board's standing time, where departures are not known: minutes after midnight, from
    # Monday to Sunday.
    ready_by: tuple[int | None, ...] | None = None
    peak_price: float | None = None  # Per kW of each month's highest quarter hour.
    export_price: float | None = None  # Per kWh. Without it, export earns what import costs.

    @property
    def limit(self) -> Limit:
        return replace(self.site or Limit(), total_w=self.limit_w)


@dataclass(frozen=True, eq=False)
class Outcome:
    ev_w: Floats  # Mean power of all cars in each slot.
    delivered_wh: Floats  # By session, at the plug.
    starts: Ints  # By session.
    reference_w: Ints | None = None  # By slot, for the policies that hold an auction.
    # For the sessions asked for: the Wh still needed at the start of each slot of the stay.
    traces: dict[int, Floats] = field(default_factory=dict)
