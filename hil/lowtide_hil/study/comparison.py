"""An outcome beside its yardsticks: uncontrolled charging, and the flattest or cheapest plan."""

from dataclasses import dataclass, field, replace

from lowtide_hil.study import model
from lowtide_hil.study.bill import Billing, saving_reached
from lowtide_hil.study.least_bill import LeastBill, least_bill
from lowtide_hil.study.measures import Measures, gap_closed, measure
from lowtide_hil.study.optimum import Optimum, solve
from lowtide_hil.study.outcome import Options, Outcome
from lowtide_hil.study.programme import Unsolved
from lowtide_hil.study.scenario import Scenario


@dataclass(frozen=True)
class Score(Measures):
    gap_closed: float | None = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Yardsticks:
    scenario: Scenario
    uncontrolled: Outcome  # With no limit either: what the site would draw without lowtide.
    optimum: Optimum

    def score(self, outcome: Outcome) -> Score:
        closed = gap_closed(self.scenario, outcome, self.uncontrolled, self.optimum)
        return Score(**vars(measure(self.scenario, outcome)), gap_closed=closed)


def yardsticks(scenario: Scenario, limit_w: int | None = None) -> Yardsticks:
    return Yardsticks(scenario, _uncontrolled(scenario), solve(scenario, limit_w))


@dataclass(frozen=True, kw_only=True)
class BillScore(Measures):
    bill: float
    energy_cost: float
    peak_cost: float
    cars_cost: float
    monthly_peaks_kw: dict[str, float]
    charged_kwh: float  # Within the run, so also to the sessions that its end cuts off.
    saving_reached: float | None


@dataclass(frozen=True, eq=False)
class BillYardsticks:
    scenario: Scenario
    options: Options
    tariff: Billing
    uncontrolled: Outcome
    least: LeastBill | None
    unsolved: str = ""  # Why there is no least bill.

    def score(self, outcome: Outcome) -> BillScore:
        ours, reached = self.tariff.bill(outcome.ev_w), None
        if self.least is not None:
            marks = (self.tariff.bill(each.ev_w) for each in (self.uncontrolled, self.least))
            reached = saving_reached(ours, *marks)
        return BillScore(
            **vars(measure(self.scenario, outcome)),
            bill=ours.total,
            energy_cost=ours.energy,
            peak_cost=ours.peaks,
            cars_cost=ours.cars,
            monthly_peaks_kw=ours.peaks_kw,
            charged_kwh=float(outcome.delivered_wh.sum()) / 1000,
            saving_reached=reached,
        )


def bill_yardsticks(
    scenario: Scenario,
    options: Options,
    *,
    uncontrolled: Outcome | None = None,
    least: LeastBill | None = None,
) -> BillYardsticks:
    """The keywords save working out an outcome that is known already."""
    uncontrolled, unsolved = uncontrolled or _uncontrolled(scenario), ""
    try:
        least = least or least_bill(scenario, options)
    except Unsolved as error:
        unsolved = str(error)
    tariff = Billing(scenario, options)
    return BillYardsticks(scenario, options, tariff, uncontrolled, least, unsolved)


def _uncontrolled(scenario: Scenario) -> Outcome:
    return model.run(replace(scenario, prices=None), Options("uncontrolled"))
