"""The saving: a model's estimates from the journal, and what an on and off trial has measured."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Query, Response

from voltvar.console.api.history import read_journal
from voltvar.console.api.needs import VIEWER, TheDaemon
from voltvar.console.api.state import json_response
from voltvar.daemon._live_savings import TrialFinding, price_per_kwh
from voltvar.daemon.journal import EstimatedSaving, JournalReader

router = APIRouter(prefix="/api", tags=["savings"], dependencies=[VIEWER])

_DAY_S = 86400
_DAYS_SHOWN = 31
_TRIAL_SHOWN_S = 7 * _DAY_S
_INTERVAL_S = 600


@dataclass(frozen=True)
class SavingEstimate:
    """A model's estimate. In `advisory` it is what plans would have saved; in `auto`, what they saved."""

    mode: str
    hours: float
    energy_saved_kwh: float
    energy_saved_pct: float
    optimised: dict[str, float]
    baseline: dict[str, float]

    @classmethod
    def of(cls, saving: EstimatedSaving) -> "SavingEstimate":
        totals = (saving.optimised._asdict(), saving.baseline._asdict())
        return cls(
            saving.mode, saving.seconds / 3600, saving.energy_saved_kwh, saving.energy_saved_pct, *totals
        )


@dataclass(frozen=True)
class EstimatedDay:
    start_s: float
    estimates: list[SavingEstimate]


@dataclass(frozen=True)
class SavingsView:
    """Each mode that was in force has an estimate. `stretches` are (from, to, state) of the trial."""

    price_per_kwh: float
    today: list[SavingEstimate]
    month: list[SavingEstimate]
    days: list[EstimatedDay]
    measured: TrialFinding | None
    measured_s: float | None
    stretches: list[tuple[float, float, str]]


@router.get("/savings", response_model=SavingsView)
async def savings(
    daemon: TheDaemon,
    utc_offset_s: Annotated[int, Query(gt=-_DAY_S, lt=_DAY_S, description="Where days begin.")] = 0,
) -> Response:
    """The estimates for today, this month and the last 31 days, and the trial's result as last analysed."""
    wall_s, live = daemon.clock.wall_s(), daemon.metrics.savings
    today_s = (wall_s + utc_offset_s) // _DAY_S * _DAY_S - utc_offset_s
    month_s = today_s - _DAY_S * (datetime.fromtimestamp(wall_s + utc_offset_s, UTC).day - 1)
    price = price_per_kwh(daemon.site)

    def query(journal: JournalReader) -> SavingsView:
        def estimates(since_s: float, until_s: float) -> list[SavingEstimate]:
            return [SavingEstimate.of(each) for each in journal.estimated_savings(since_s, until_s)]

        starts_s = (today_s - _DAY_S * back for back in reversed(range(_DAYS_SHOWN)))
        days = [EstimatedDay(start_s, estimates(start_s, start_s + _DAY_S)) for start_s in starts_s]
        month, stretches = estimates(month_s, today_s + _DAY_S), _stretches(journal, wall_s - _TRIAL_SHOWN_S)
        return SavingsView(
            price, days[-1].estimates, month, days, live.finding, live.analysed_wall_s, stretches
        )

    return await json_response(await read_journal(daemon, query))


def _stretches(journal: JournalReader, since_s: float) -> list[tuple[float, float, str]]:
    found: list[tuple[float, float, str]] = []
    for row in journal.trial_intervals(since_s):
        goes_on = bool(found) and found[-1][1:] == (row.time_s, row.state)
        found.append((found.pop()[0] if goes_on else row.time_s, row.time_s + _INTERVAL_S, row.state))
    return found
