"""A run in plain sentences: what came of it, and what its boards knew."""

import calendar
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from lowtide_hil.study.comparison import BillScore
from lowtide_hil.study.counterparts import boards_without_soc
from lowtide_hil.study.measures import SHORT_WH, Measures
from lowtide_hil.study.outcome import Options
from lowtide_hil.study.report import billing
from lowtide_hil.study.report.page import counted
from lowtide_hil.study.scenario import Scenario


def result(scenario: Scenario, ours: Measures, uncontrolled: Measures) -> str:
    """A sentence without its capital, so that a condition may go before it."""
    if isinstance(ours, BillScore) and isinstance(uncontrolled, BillScore):
        aim, fell = billing.change(ours, uncontrolled)
    else:
        aim, fell = _peak(uncontrolled.peak_kw, ours.peak_kw)
    return f"{aim}, {'but' if fell and ours.sessions_short else 'and'} {_cars(scenario, ours)}."


def knowledge(scenario: Scenario, options: Options) -> list[str]:
    if options.policy == "optimum":
        prices = "" if scenario.prices is None else ", every price"
        return [f"The plan knew every session{prices} and the base load in advance. No board can."]
    if options.policy == "forecast":
        return ["The plan knew every session, and the base load to within 10%."]
    said = [_soc(scenario, options), _departures(options)]
    if options.policy == "auto":
        if scenario.prices is not None:
            said.append("Each day's prices became known at 13:00 on the day before.")
        return [*said, "No board sent a plan." if options.private else "Boards sent plans."]
    return [*said, "Under this policy, departures only decide who goes first at a limit."]


def _peak(before_kw: float, after_kw: float) -> tuple[str, bool]:
    """In whole kW, unless that would hide or much overstate the change."""
    decimals = 0 if abs(before_kw - after_kw) >= 10 else 1
    before, after = (f"{kw:z,.{decimals}f}" for kw in (before_kw, after_kw))
    if before == after:
        return f"the peak stayed at {after} kW", False
    fell = after_kw < before_kw
    return f"the peak {'fell' if fell else 'rose'} from {before} to {after} kW", fell


def _cars(scenario: Scenario, ours: Measures) -> str:
    stays = scenario.stays
    asked_wh = np.array([round(each.kwh * 1000) for each in scenario.sessions])
    if not asked_wh.any():
        return "no car needed a charge"
    judged = stays.complete & (asked_wh > 0)
    if not judged.any():
        return "no car that needed a charge left before the run ended"
    if ours.sessions_short:
        far = ours.sessions_short_over_2_kwh
        return (
            f"{ours.sessions_short:,} of {counted(stays.complete.sum(), 'session')} ended short "
            f"({f'{far:,}' if far else 'none'} by over 2 kWh)"
        )
    cars = "every car" if stays.complete.all() else "every car that left"
    # A need is clipped to what fits in the stay, so a car can have all of it and not be full.
    is_clipped = (asked_wh - stays.need_wh)[judged].max() >= SHORT_WH
    return f"{cars} was {'as full as its stay allowed' if is_clipped else 'full'}"


def _soc(scenario: Scenario, options: Options) -> str:
    lacking, boards = boards_without_soc(scenario, options), len(scenario.seats)
    learned = "learned need and power only from what cars drew"
    if options.soc_known and not lacking:
        return (
            "Every board read its car's state of charge (SoC), and so knew the need exactly. "
            "A board with the default settings reads none."
        )
    if lacking == boards:
        return (
            "No board read its car's state of charge (SoC), as with the default settings: "
            f"boards {learned}."
        )
    return (
        f"{boards - lacking:,} of {boards:,} boards read their car's state of charge (SoC), and "
        f"so knew the need exactly. The rest {learned}."
    )


def _departures(options: Options) -> str:
    if options.departures_known:
        return "Every driver stated when the car would leave, and kept to it."
    if options.ready_by and (week := _week(options.ready_by)):
        return f"No driver stated a departure, but every board had a standing time: {week}."
    return "No driver stated a departure, and no board had a standing time."


def _week(minutes: Sequence[int | None]) -> str:
    parts = []
    for minute, days in groupby(range(7), minutes.__getitem__):
        first, *rest = (calendar.day_name[day] for day in days)
        span = f"from {first} to {rest[-1]}" if rest else f"on {first}"
        if len(rest) == 6:
            span = "every day"
        if minute is not None:
            parts.append(f"{minute // 60:02}:{minute % 60:02} {span}")
    return ", ".join(parts)
