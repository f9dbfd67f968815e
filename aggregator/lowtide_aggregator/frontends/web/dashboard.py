"""The operator's pages."""

import asyncio
import gzip
from importlib import metadata, resources
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import RedirectResponse, Response

from lowtide_aggregator.frontends.web import chart, export, links, render
from lowtide_aggregator.frontends.web.context import Context, WithContext
from lowtide_aggregator.frontends.web.forms import Form
from lowtide_aggregator.gateway.view import STATES
from lowtide_aggregator.site import grids
from lowtide_aggregator.site.roster import MAX_PRIORITY

PAGE_CHARGERS = 50
_EVENTS, _CAPS = 100, 20
_PLOTLY = f"plotly-{metadata.version('plotly')}.js"

router = APIRouter(include_in_schema=False)


@router.get("/")
async def overview(request: Request, context: WithContext) -> Response:
    view, form = context.view(), Form(request.query_params)
    state = form.text("state") if form.text("state") in STATES else ""
    chosen = {"q": form.text("q"), "state": state}
    names = view.find(chosen["q"], state)
    pages = max(1, -(-len(names) // PAGE_CHARGERS))
    page = min(form.whole("page", 1, 10**6) or 1, pages)

    def address(**changes: object) -> str:
        return "?" + urlencode({key: each for key, each in (chosen | changes).items() if each})

    return render.page(
        request,
        "overview.html",
        view=view,
        has_meter=context.gateway.site.config.meter is not None,
        phases=len(grids.phases(context.gateway.site.config.site.grid)),
        chargers=[view.charger(n) for n in names[(page - 1) * PAGE_CHARGERS :][:PAGE_CHARGERS]],
        chosen=chosen,
        found=len(names),
        page=page,
        pages=pages,
        address=address,
        chart_key=chart.key(view),
        plotly=_PLOTLY,
    )


@router.post("/")
async def change_in_list(request: Request, context: WithContext) -> Response:
    await _pause(context, await Form.posted(request))
    return RedirectResponse("./?" + request.url.query, 303)


@router.get("/chart.json")
async def chart_data(context: WithContext) -> Response:
    view = context.view()
    sources = context.gateway.history, context.gateway.prices
    content = await context.shared(chart.as_json, chart.key(view), view, *sources)
    return Response(content, media_type="application/json")


@router.get("/" + _PLOTLY)
async def chart_library(request: Request, context: WithContext) -> Response:
    content = await context.shared(_packed_plotly, None)
    headers = {"Cache-Control": "private, max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        content = await asyncio.to_thread(gzip.decompress, content)
    return Response(content, headers=headers, media_type="text/javascript")


@router.get("/chargers/{name}")
async def charger(request: Request, context: WithContext, name: str) -> Response:
    return _charger_page(
        request, context, name, Form({"priority": str(context.charger(name).priority)})
    )


@router.post("/chargers/{name}")
async def change_charger(request: Request, context: WithContext, name: str) -> Response:
    context.charger(name)
    form = await Form.posted(request)
    await _pause(context, form)
    if "priority" in form.values:
        priority = form.whole("priority", -MAX_PRIORITY, MAX_PRIORITY)
        if priority is None:
            form.errors.setdefault("priority", "Give a priority. The usual one is 0.")
            return _charger_page(request, context, name, form)
        await context.set_priority(name, priority)
    if "replace_link" in form.values:
        await asyncio.to_thread(context.credentials.prepare_links, [name])
    return RedirectResponse(name, 303)


@router.get("/history")
async def history(request: Request, context: WithContext) -> Response:
    """Unlike the other pages, this one is of use after control has stopped."""
    gateway, form = context.gateway, Form(request.query_params)
    if gateway.view is None:
        raise HTTPException(503, "The gateway is starting.")
    if not form.values:
        today = gateway.view.time.date()
        form = Form({"first": str(today.replace(day=1)), "last": str(today)})
    elif days := export.read_days(form):
        table = {"charger": "chargers", "cap": "caps"}.get(form.text("by"), "sessions")
        return export.download(gateway, table, days)
    events = await asyncio.to_thread(gateway.history.events, _EVENTS)
    caps = await asyncio.to_thread(gateway.history.latest_caps, _CAPS)
    status = 422 if form.errors else 200
    return render.page(
        request, "history.html", status, view=gateway.view, form=form, events=events, caps=caps
    )


async def _pause(context: Context, form: Form) -> None:
    for key, paused in (("pause", True), ("resume", False)):
        if name := form.text(key):
            await context.pause(name, paused)


def _charger_page(request: Request, context: Context, name: str, form: Form) -> Response:
    address = context.gateway.site.config.web.url or str(request.base_url).rstrip("/")
    return render.page(
        request,
        "charger.html",
        422 if form.errors else 200,
        view=context.view(),
        charger=context.charger(name),
        form=form,
        link=links.DriverLink.of(context.credentials, address, name),
    )


def _packed_plotly() -> bytes:
    script = resources.files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()
    return gzip.compress(script, 6)
