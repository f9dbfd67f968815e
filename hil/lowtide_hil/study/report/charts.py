"""Line charts as plotly figures. Lines share one packed x array, so years of slots stay small."""

import base64
from collections.abc import Sequence
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lowtide_aggregator.control.arrays import Floats
from lowtide_hil.study.report.page import Chart
from lowtide_hil.study.scenario import Scenario

Spec = dict[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
BLACK, GREY, GRID = "#1c2733", "#9aa5b1", "#e4e9ee"

BASE: Spec = {"line": {"color": GREY, "width": 1}, "fill": "tozeroy", "fillcolor": "#9aa5b133"}
UNCONTROLLED: Spec = {"line": {"color": RED, "width": 1.5}}
OPTIMUM: Spec = {"line": {"color": BLACK, "width": 1.5, "dash": "dot"}}
LIMIT: Spec = {"line": {"color": PURPLE, "width": 1.5, "dash": "dash"}}
PRICE: Spec = {"line": {"color": GREEN, "width": 1, "shape": "hv"}, "yaxis": "y2"}

CLOCK: Spec = {"type": "date", "tickformat": "%H:%M", "hoverformat": "%H:%M"}
CALENDAR: Spec = {"type": "date"}


def solid(colour: str) -> Spec:
    return {"line": {"color": colour, "width": 2}}


def line(name: str, y: ArrayLike, style: Spec) -> Spec:
    return {"name": name, "y": _packed(y, "f4"), "mode": "lines", **style}


def chart(
    caption: str,
    x: ArrayLike,
    lines: Sequence[Spec],
    x_axis: Spec,
    y_axis: Spec,
    right_axis: Spec | None = None,
) -> Chart:
    """A line whose style has `"yaxis": "y2"` is drawn against `right_axis`."""
    common = {"gridcolor": GRID, "zerolinecolor": GREY, "automargin": True}
    layout = {
        "xaxis": common | x_axis,
        "yaxis": common | {"hoverformat": ",.5~r", "exponentformat": "none"} | y_axis,
        "font": {"family": "system-ui, sans-serif", "color": BLACK},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 60, "r": 20, "t": 40, "b": 30},
        "hovermode": "x unified",
        "showlegend": True,
    }
    if right_axis:
        beside = {"overlaying": "y", "side": "right", "showgrid": False, "zeroline": False}
        layout["yaxis2"] = common | beside | {"tickmode": "auto"} | right_axis
    return Chart(caption, {"x": _packed(x, "f8"), "data": list(lines), "layout": layout})


def axis(title: str, **more: Any) -> Spec:
    return {"title": {"text": title}, **more}


def wall_clock_ms(scenario: Scenario, slots: range) -> Floats:
    """The slots' starts in the scenario's zone. Plotly knows no zones, and draws these as given."""
    local = (scenario.time(slot).astimezone(scenario.zone) for slot in slots)
    return np.array([each.replace(tzinfo=UTC).timestamp() * 1000 for each in local])


def _packed(values: ArrayLike, dtype: str) -> Spec:
    packed = np.asarray(values, "<" + dtype).tobytes()
    return {"dtype": dtype, "bdata": base64.b64encode(packed).decode()}
