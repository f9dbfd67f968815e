"""A file of prices as a price per kWh for each quarter hour."""

import numpy as np

from lowtide_aggregator.control.tariff.prices import PAST_DAYS
from lowtide_hil.study.inputs.header import Layout
from lowtide_hil.study.inputs.numbers import read_numbers
from lowtide_hil.study.inputs.slots import DAY_S, SLOT_S
from lowtide_hil.study.inputs.table import Table
from lowtide_hil.study.inputs.times import Times
from lowtide_hil.study.scenario import Scenario

PRICES = Layout("prices", required=("time", "price"), optional=("date", "zone"))
DAYS_AFTER = 2


def read_prices(table: Table, scenario: Scenario) -> dict[int, float]:
    moments = Times(table, ["time"]).by_role["time"]
    values, _ = read_numbers(table, "price")
    first_s = scenario.start.timestamp() - PAST_DAYS * DAY_S
    end_s = scenario.time(scenario.slots).timestamp() + DAYS_AFTER * DAY_S
    return {
        time_s: price
        for moment, price in zip(moments, values.tolist(), strict=True)
        if moment and not np.isnan(price)
        if first_s <= (time_s := int(moment.timestamp())) < end_s and not time_s % SLOT_S
    }
