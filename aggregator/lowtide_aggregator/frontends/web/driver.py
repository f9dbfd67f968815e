"""The driver's page. Wishes pass through to the board, and are neither stored nor logged."""

from datetime import datetime, time, timedelta
from typing import Any

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import Response

from lowtide_aggregator.frontends.web import render
from lowtide_aggregator.frontends.web.context import Context, WithContext
from lowtide_aggregator.frontends.web.forms import Form
from lowtide_common.messages import EPOCH_UNIX_S

_NOT_KNOWN = "none"
_WEEKS = {"daily": (7, "every day"), "weekdays": (5, "Monday to Friday")}
_BUTTONS: dict[str, tuple[dict[str, Any], str]] = {
    "now": ({"now": True}, "charge now"),
    "later": ({"now": None}, "charge at the best time"),
    "clear": (
        dict.fromkeys(
            ("now", "ready_at", "ready_by", "target_pct", "energy_wh", "guarantee", "first_wh")
        ),
        "no ready-by time, target or energy, and no time kept for an empty battery",
    ),
}
_PLANS = {
    "usual": (None, "plan for a usual charge"),
    "empty": (True, "always keep time to fill an empty battery"),
}

router = APIRouter(include_in_schema=False)


@router.get("/drive/{name}/{secret}")
async def show(request: Request, context: WithContext, name: str) -> Response:
    return _page(request, context, name, Form())


@router.post("/drive/{name}/{secret}")
async def send(request: Request, context: WithContext, name: str) -> Response:
    form = await Form.posted(request)
    pressed = _BUTTONS.get(form.text("press"))
    wishes, words = pressed or read_wishes(form, context.view().time, context.phases(name))
    if form.errors:
        return _page(request, context, name, form, 422)
    try:
        await context.wish(name, wishes)
    except HTTPException as error:
        return _page(request, context, name, form, error.status_code, failure=error.detail)
    return _page(request, context, name, form, taken=words, lasting=list(wishes) != ["now"])


def read_wishes(form: Form, now: datetime, phases: int = 1) -> tuple[dict[str, Any], str]:
    """The wishes for the board, and the same in words. An empty field changes nothing."""
    wishes: dict[str, Any] = {}
    words = []
    if ready := form.clock_time("ready"):
        if week := _WEEKS.get(form.text("repeat")):
            minute = ready.hour * 60 + ready.minute
            days = [minute if day < week[0] else None for day in range(7)]
            wishes |= {"ready_by": days, "ready_at": None}
            words.append(f"ready by {ready:%H:%M}, {week[1]}")
        else:
            due = _next(ready, now)
            wishes["ready_at"] = int(due.timestamp()) - EPOCH_UNIX_S
            words.append(f"ready by {due:%H:%M} on {due:%A} {due.day} {due:%B}")
    if target_pct := form.whole("target", 1, 100):
        wishes |= {"target_pct": target_pct, "energy_wh": None}  # Energy would outrank it.
        words.append(f"battery to {target_pct}%")
    if energy_kwh := form.number("energy", 0.1, 1000):
        wishes["energy_wh"] = round(energy_kwh * 1000)
        words.append(f"{energy_kwh:g} kWh in this session")
    if target_pct and energy_kwh:
        form.errors["energy"] = "Give a target or an amount of energy, not both."
    # Older boards refuse the keys below, so they go out only when the driver has chosen them.
    if plan := _PLANS.get(form.text("guarantee")):
        wishes["guarantee"] = plan[0]
        words.append(plan[1])
    if (first_kwh := form.number("first", 0, 1000)) is not None:
        wishes["first_wh"] = round(first_kwh * 1000) or None
        words.append(
            f"{f'{first_kwh:g} kWh' if first_kwh else 'nothing'} right away at each plug-in"
        )
    for key, low, high, stated, withdrawn in (
        ("car_phases", 1, phases, "a {}-phase car", "the car's phases are not known"),
        ("car_min_a", 6, 16, "the car needs at least {} A", "the car's least current is not known"),
    ):
        if form.text(key) == _NOT_KNOWN:
            wishes[key] = None
            words.append(withdrawn)
        elif high > 1 and (value := form.whole(key, low, high)):
            wishes[key] = value
            words.append(stated.format(value))
    if not wishes and not form.errors:
        form.errors["ready"] = "Give a time, a target or an amount of energy."
    return wishes, "; ".join(words)


def _next(ready: time, now: datetime) -> datetime:
    today = datetime.combine(now.date(), ready, now.tzinfo)
    return today if today.timestamp() > now.timestamp() else today + timedelta(days=1)


def _page(
    request: Request, context: Context, name: str, form: Form, status: int = 200, **reply: object
) -> Response:
    view, charger = context.view(), context.charger(name)
    return render.page(
        request,
        "driver.html",
        status,
        view=view,
        charger=charger,
        form=form,
        reply=reply,
        phases=context.phases(name),
    )
