"""What an operator can change."""

from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import AfterValidator, BaseModel, Field

from voltvar.console.api.needs import Body, Done, Operator, TheDaemon
from voltvar.console.selections import SELECTION_LASTS_S, Selections
from voltvar.control.orders import Action, Order, Preview
from voltvar.control.signals import Refused
from voltvar.daemon.alarms import LONGEST_SHELF_S
from voltvar.daemon.service import InDoubt
from voltvar.errors import InputError
from voltvar.site.base import Name
from voltvar.site.schema import Mode

router = APIRouter(prefix="/api", tags=["commands"])


def _one_line(text: str) -> str:
    if not (line := " ".join(text.split())).isprintable():
        raise ValueError("must be printable text")
    return line


class OrderBody(Body):
    action: Action
    device: Annotated[Name | None, Field(description="Leave out for the whole site.")] = None
    mode: Annotated[Mode | None, Field(description="For `mode`.")] = None
    q_kvar: Annotated[float | None, Field(description="For `setpoint`; positive is injected.")] = None
    p_pct: Annotated[float | None, Field(description="For `setpoint`, of the rated power.")] = None
    stage: Annotated[int | None, Field(description="For `reduce`; 0 ends the reduction.")] = None
    note: Annotated[str, Field(max_length=200, description="For `tag`."), AfterValidator(_one_line)] = ""
    proposal: Annotated[Name | None, Field(description="For `approve` and `reject`.")] = None


class Selected(BaseModel):
    """If it is `allowed`, what it would do. If not, the `reason`, and there is nothing to confirm."""

    allowed: bool
    reason: str | None = None
    summary: str | None = None
    selection: str | None = None
    expires_in_s: float | None = None
    preview: Preview | None = None


class NamedAlarm(Body):
    device: Name | None = None
    code: Name


class Shelving(NamedAlarm):
    for_s: Annotated[float, Field(ge=0, le=LONGEST_SHELF_S, description="0 takes it off the shelf.")]
    reason: Annotated[str, Field(max_length=200), AfterValidator(_one_line)] = ""


async def _selections(request: Request) -> Selections:
    selections: Selections = request.app.state.selections
    return selections


_Selections = Annotated[Selections, Depends(_selections)]


@router.post("/commands")
async def select(user: Operator, command: OrderBody, selections: _Selections) -> Selected:
    """Ask the interlocks about a command. Nothing moves until it is confirmed."""
    try:
        key, preview = selections.select_with_preview(Order(user=user, **command.model_dump()))
    except Refused as refusal:
        return Selected(allowed=False, reason=str(refusal))
    return Selected(
        allowed=True, summary=preview.summary, selection=key, expires_in_s=SELECTION_LASTS_S, preview=preview
    )


@router.post("/commands/{selection}/confirm")
async def confirm(user: Operator, selection: str, selections: _Selections) -> Done:
    """Carry out a selected command, and wait for the device's answer. The interlocks are asked again.

    The reply is 409 if nothing was done, and 504 if it was sent and no answer came.
    """
    try:
        return Done(summary=await selections.see_through(selection, user))
    except InDoubt as doubt:
        raise HTTPException(504, str(doubt)) from None


@router.delete("/commands/{selection}", status_code=204)
async def cancel(user: Operator, selection: str, selections: _Selections) -> None:
    """Drop a selection."""
    selections.cancel(selection, user)


@router.post("/alarms/acknowledge")
async def acknowledge(user: Operator, alarm: NamedAlarm, daemon: TheDaemon) -> Done:
    """An alarm leaves the list once it has both cleared and been acknowledged."""
    daemon.station.alarms.acknowledge(alarm.device, alarm.code, user)
    daemon.station.flush()
    return Done(summary="acknowledged")


@router.post("/alarms/shelve")
async def shelve(user: Operator, alarm: Shelving, daemon: TheDaemon) -> Done:
    """Silence an alarm for a time. Its interlock stays in force."""
    daemon.station.alarms.shelve(
        alarm.device, alarm.code, alarm.for_s, user, daemon.clock.wall_s(), alarm.reason
    )
    daemon.station.flush()
    return Done(summary="shelved" if alarm.for_s else "taken off the shelf")


@router.post("/reload")
async def reload(user: Operator, daemon: TheDaemon) -> Done:
    """Read the site file again. If it has a mistake the reply is 409, and the old one stays in force."""
    try:
        daemon.reload(user)
    except InputError as error:
        raise HTTPException(409, str(error)) from None
    return Done(summary="the site file was reloaded")
