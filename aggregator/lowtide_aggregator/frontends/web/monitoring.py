"""/metrics for Prometheus, and /healthz."""

from collections.abc import Iterator, Sequence

from fastapi import APIRouter
from fastapi.responses import JSONResponse, Response
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lowtide_aggregator.frontends.web.context import WithContext
from lowtide_aggregator.gateway.view import OFFLINE, CircuitView, TariffView, View
from lowtide_common import messages

router = APIRouter(include_in_schema=False)


@router.get("/healthz")
@router.head("/healthz")
async def health(context: WithContext) -> Response:
    """Anyone may ask, so it tells nothing but whether control runs."""
    view = context.gateway.view
    if view is None or view.stale:
        return JSONResponse({"status": "stalled"}, 503)
    return JSONResponse({"status": "ok"})


@router.get("/metrics")
async def metrics(context: WithContext) -> Response:
    view = context.view()
    content = await context.shared(_as_text, view, view)
    return Response(content, media_type="text/plain; version=0.0.4")


def _as_text(view: View) -> bytes:
    return generate_latest(_SiteFigures(view)) + "".join(_charger_lines(view)).encode()


class _SiteFigures(Collector):
    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        yield from _of_site(self._view)
        if tariff := self._view.tariff:
            family = GaugeMetricFamily("lowtide_tariff_info", "The currency", labels=["currency"])
            family.add_metric([tariff.currency], 1)
            yield family
        if self._view.circuits:
            yield from _of_circuits(self._view.circuits)


def _of_site(view: View) -> Iterator[Metric]:
    for name, text, value in (
        ("load_watts", "The site's total load", view.total_w),
        ("base_load_watts", "The load without the chargers", view.base_w),
        ("charging_watts", "All chargers together", view.ev_w),
        ("limit_watts", "The limit on total load", view.limit_w),
        ("phase_limit_amperes", "The limit on each phase", view.limit_a),
        ("meter_trusted", "Whether there is a trusted meter reading", view.total_w is not None),
        ("chargers_cap_watts", "The cap on the chargers alone", view.chargers_cap_w),
        *(_of_tariff(view.tariff) if view.tariff else ()),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"lowtide_{name}", text, value)
    phases = {f"L{number}": amps for number, amps in enumerate(view.phase_a or (), 1)}
    for name, text, label, values in (
        ("site_info", "The site's name", "name", {view.name: 1}),
        ("phase_amperes", "The current on each phase", "phase", phases),
        ("chargers", "The number of chargers in each state", "state", view.counts),
        ("alert", "1 for each alert that stands", "kind", {each.kind: 1 for each in view.alerts}),
    ):
        family = GaugeMetricFamily(f"lowtide_{name}", text, labels=[label])
        for key, amount in values.items():
            family.add_metric([key], amount)
        yield family


def _of_tariff(tariff: TariffView) -> Iterator[tuple[str, str, float | None]]:
    yield "price_per_kwh", "What a kWh costs now", tariff.price
    yield "price_estimated", "Whether that is an estimate", tariff.price_estimated
    if month := tariff.month:
        yield "month_site_cost", "The site's energy this month", month.site_cost
        yield "month_cars_cost", "The cars' energy this month", month.cars_cost
        yield "month_saving", "The saving against charging at once", month.saving
    if peak := tariff.peak:
        yield "month_peak_watts", "The billed peak so far", peak.billed_w
        yield "month_peak_cost", "What that peak costs", peak.cost
        yield "free_load_watts", "The load that adds nothing to that cost", peak.free_w


def _of_circuits(circuits: Sequence[CircuitView]) -> Iterator[Metric]:
    for name, text, figure in (
        ("load_watts", "The circuit's load; without a trusted meter, its chargers'", "total_w"),
        ("limit_watts", "The limit on its total load", "limit_w"),
        ("phase_limit_amperes", "The limit on each of its phases", "limit_a"),
        ("meter_trusted", "Whether it has a trusted meter of its own", "metered"),
    ):
        family = GaugeMetricFamily(f"lowtide_circuit_{name}", text, labels=["circuit"])
        for circuit in circuits:
            if (value := getattr(circuit, figure)) is not None:
                family.add_metric([circuit.name], value)
        yield family
    family = GaugeMetricFamily(
        "lowtide_circuit_phase_amperes", "The current on each phase", labels=["circuit", "phase"]
    )
    for circuit in circuits:
        for number, amps in enumerate(circuit.phase_a, 1):
            family.add_metric([circuit.name, f"L{number}"], amps)
    yield family


def _charger_lines(view: View) -> Iterator[str]:
    """The library would take half a second over 10,000 chargers. Their names need no escapes."""
    seats = view.seats
    online = seats.state != OFFLINE
    at_risk = online & (seats.flags & messages.AT_RISK > 0)
    for name, text, column in (
        ("draw_watts", "The power that the charger draws", seats.draw_w),
        ("grant_watts", "The power that it is granted", seats.grant_w),
        ("energy_watthours_total", "Its energy since enrolment", seats.energy_wh),
        ("online", "Whether its board is in touch", online),
        ("paused", "Whether the operator has paused it", seats.paused),
        ("at_risk", "Whether its car will miss the stated departure", at_risk),
    ):
        metric, values = f"lowtide_charger_{name}", column.astype(int).tolist()
        yield f"# HELP {metric} {text}\n"
        yield f"# TYPE {metric} {'counter' if name.endswith('_total') else 'gauge'}\n"
        for charger, seat in view.seat_of.items():
            yield f'{metric}{{charger="{charger}"}} {values[seat]}\n'
