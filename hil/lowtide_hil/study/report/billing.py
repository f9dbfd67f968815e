"""What a report says under a tariff, where the aim is the bill and not a flat load."""

from collections.abc import Mapping

from lowtide_hil.study.comparison import BillScore, BillYardsticks
from lowtide_hil.study.outcome import Outcome
from lowtide_hil.study.report.page import (
    SERVICE_HEAD,
    ReportTable,
    Section,
    counted,
    percent,
    service_cells,
)

LEAST = "least bill"
NOTABLE_SHARE = 0.001  # Of the energy. A smaller difference between plans goes unmentioned.
EXPLANATION = (
    "The bill is for the whole site and the whole run, in the currency of the prices. It is said "
    "to fall or rise from that of uncontrolled charging. The cars' part is the bill less that of "
    "the base load alone. Saving reached is the share of the way from the bill of uncontrolled "
    "charging to the least bill, which has perfect foresight and continuous rates, and keeps to "
    "the limit. The flattest plan has the same foresight, and ignores the tariff. Charged is all "
    "that the cars took within the run. Energy delivered and starts (a mean for each session) "
    "count the sessions that end within the run, as do the last two columns: those that ended "
    "short, and those that lacked over 2 kWh."
)


def change(ours: BillScore, uncontrolled: BillScore) -> tuple[str, bool]:
    """The opening of a sentence, and whether the bill fell."""
    decimals = 0 if abs(uncontrolled.bill - ours.bill) >= 100 else 2
    before, after = (f"{each.bill:z,.{decimals}f}" for each in (uncontrolled, ours))
    if before == after:
        return f"the bill stayed at {after}", False
    if ours.bill > uncontrolled.bill:
        return f"the bill rose from {before} to {after}", False
    said = f"the bill fell from {before} to {after}"
    if ours.saving_reached is not None:
        said += f", which is {percent(ours.saving_reached)} of the possible saving"
    return said, True


def table(scores: Mapping[str, BillScore]) -> ReportTable:
    head = ("Policy", "Bill", "Cars' part", "Saving reached", "Peak (kW)", "Charged (kWh)")
    rows = [
        (
            name,
            _money(score.bill),
            _money(score.cars_cost),
            percent(score.saving_reached),
            f"{score.peak_kw:,.1f}",
            f"{score.charged_kwh:,.1f}",
            *service_cells(score),
        )
        for name, score in scores.items()
    ]
    return ReportTable((*head, *SERVICE_HEAD), rows)


def months(marks: BillYardsticks, scores: Mapping[str, BillScore]) -> Section:
    rows = [
        (month, *(f"{score.monthly_peaks_kw[month]:,.1f}" for score in scores.values()))
        for month in marks.tariff.months
    ]
    said = "Each month's highest quarter hour of import, in kW."
    if marks.options.peak_price is None:
        said += " The bill has no price for it."
    else:
        rows.append(("Cost of the peaks", *(_money(each.peak_cost) for each in scores.values())))
        rows.append(("Cost of energy", *(_money(each.energy_cost) for each in scores.values())))
    return Section("Monthly peaks", [said, ReportTable(("Month", *scores), rows)])


def terms(marks: BillYardsticks) -> list[str]:
    """How the bill is made up."""
    options, said = marks.options, []
    if marks.scenario.prices is None:
        said.append("No prices were given, so energy is free and the bill is for the peaks alone.")
    elif options.export_price is not None:
        said.append(f"Export earns {options.export_price:.10g} per kWh.")
    elif (marks.scenario.base_w < 0).any():
        said.append("Export earns what import costs. If it does not, give --export-price.")
    if options.peak_price is not None:
        said.append(
            f"Each month's peak costs {options.peak_price:.10g} per kW, also for a month that the "
            "run covers only in part."
        )
    return said


def caveats(marks: BillYardsticks, outcomes: Mapping[str, Outcome]) -> list[str]:
    """`outcomes` are those whose saving is claimed."""
    said = []
    if unfinished := (~marks.scenario.stays.complete).sum():
        said.append(
            f"The run's end cuts off {counted(unfinished, 'session')}, and energy that is put off "
            "beyond it is on no bill."
        )
    if marks.least is None:
        return [*said, f"Saving reached is not known, because {marks.unsolved}."]
    least = marks.score(marks.least)
    if least.saving_reached is None:
        said.append("The least bill is not below that of uncontrolled charging.")
    if least.sessions_short:
        said.append("No plan fills every car within the limit. The least bill delivers all it can.")
    if marks.least.doubt >= 0.005:
        said.append(
            "Export earns more than import costs in some slots, so the least bill is the best "
            f"plan found. None is cheaper by more than {_money(marks.least.doubt)}."
        )
    if marks.options.site is not None:
        said.append("The least bill keeps to the site's total, and knows no phases or circuits.")
    full_kwh = marks.score(marks.uncontrolled).charged_kwh
    for name, outcome in {**outcomes, LEAST: marks.least}.items():
        lacking_kwh = full_kwh - marks.score(outcome).charged_kwh
        if lacking_kwh > NOTABLE_SHARE * full_kwh:
            said.append(
                f"The row '{name}' charged {lacking_kwh:,.1f} kWh "
                f"({percent(lacking_kwh / full_kwh)}) less than uncontrolled charging, and its "
                "bill leaves that energy out."
            )
    return said


def _money(amount: float) -> str:
    return f"{amount:z,.2f}"
