"""The demo's comparison with the stock controls. The controller never sees these scores."""

from dataclasses import dataclass

from fastapi import APIRouter, Request, Response

from voltvar.console.api.needs import VIEWER

router = APIRouter(prefix="/api/demo", tags=["demo"], dependencies=[VIEWER])


@dataclass(frozen=True)
class RunSoFar:
    """`voltages_pct` is (time, lowest, highest) of the customers, for each five minutes of the last day."""

    energy_kwh: float
    loss_kwh: float
    operations: int
    out_of_band_kwh: float
    voltages_pct: list[tuple[float, float, float]]


@dataclass(frozen=True)
class SideBySide:
    since_s: float
    until_s: float
    voltvar: RunSoFar
    stock: RunSoFar


@router.get("/comparison", response_model=SideBySide | None)
async def comparison(request: Request) -> Response:
    """This feeder beside a copy under its stock controls, in the same trouble. Null at first."""
    return Response(request.app.state.comparison, media_type="application/json")
