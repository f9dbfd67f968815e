"""The operator's pages."""

import asyncio
import gzip
from importlib import metadata, resources
from urllib.parse import urlencode

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import RedirectResponse, Response

from lowtide_aggregator.gateway.view import STATES
from lowtide_aggregator.site.roster import MAX_PRIORITY
from lowtide_aggregator.web import chart, export, links, render
from lowtide_aggregator.web.desk import AtDesk, Desk
from lowtide_aggregator.web.forms import Form

PAGE_CHARGERS = 50
_EVENTS = 100
_PLOTLY = f"plotly-{metadata.version('plotly')}.js"

router = APIRouter(include_in_schema=False)


@router.get("/")
async def overview(request: Request, desk: AtDesk) -> Response:
    view, form = desk.view(), Form(request.query_params)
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
        has_meter=desk.gateway.site.config.meter is not None,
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
async def change_in_list(request: Request, desk: AtDesk) -> Response:
    await _pause(desk, await Form.posted(request))
    return RedirectResponse("./?" + request.url.query, 303)


@router.get("/chart.json")
async def chart_data(desk: AtDesk) -> Response:
    view = desk.view()
    content = await desk.shared(chart.as_json, chart.key(view), view, desk.gateway.history)
    return Response(content, media_type="application/json")


@router.get("/" + _PLOTLY)
async def chart_library(request: Request, desk: AtDesk) -> Response:
    content = await desk.shared(_packed_plotly, None)
    headers = {"Cache-Control": "private, max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        content = await asyncio.to_thread(gzip.decompress, content)
    return Response(content, headers=headers, media_type="text/javascript")


@router.get("/chargers/{name}")
async def charger(request: Request, desk: AtDesk, name: str) -> Response:
    return _charger_page(request, desk, name, Form({"priority": str(desk.charger(name).priority)}))


@router.post("/chargers/{name}")
async def change_charger(request: Request, desk: AtDesk, name: str) -> Response:
    desk.charger(name)
    form = await Form.posted(request)
    await _pause(desk, form)
    if "priority" in form.values:
        priority = form.whole("priority", -MAX_PRIORITY, MAX_PRIORITY)
        if priority is None:
            form.errors.setdefault("priority", "Give a priority. The usual one is 0.")
            return _charger_page(request, desk, name, form)
        await desk.set_priority(name, priority)
    if "replace_link" in form.values:
        await asyncio.to_thread(desk.credentials.prepare_links, [name])
    return RedirectResponse(name, 303)


@router.get("/history")
async def history(request: Request, desk: AtDesk) -> Response:
    """Unlike the other pages, this one is of use after control has stopped."""
    gateway, form = desk.gateway, Form(request.query_params)
    if gateway.view is None:
        raise HTTPException(503, "The gateway is starting.")
    if not form.values:
        today = gateway.view.time.date()
        form = Form({"first": str(today.replace(day=1)), "last": str(today)})
    elif days := export.read_days(form):
        table = export.chargers if form.text("by") == "charger" else export.sessions
        return table(gateway, days)
    events = await asyncio.to_thread(gateway.history.events, _EVENTS)
    status = 422 if form.errors else 200
    return render.page(request, "history.html", status, view=gateway.view, form=form, events=events)


async def _pause(desk: Desk, form: Form) -> None:
    for key, paused in (("pause", True), ("resume", False)):
        if name := form.text(key):
            await desk.pause(name, paused)


def _charger_page(request: Request, desk: Desk, name: str, form: Form) -> Response:
    address = desk.gateway.site.config.web.url or str(request.base_url).rstrip("/")
    return render.page(
        request,
        "charger.html",
        422 if form.errors else 200,
        view=desk.view(),
        charger=desk.charger(name),
        form=form,
        link=links.Link.of(desk.credentials, address, name),
    )


def _packed_plotly() -> bytes:
    script = resources.files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()
    return gzip.compress(script, 6)
