"""The rates, prices and constraints of a protection study: a case's case.yaml."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_Amount = Annotated[float, Field(ge=0, le=1e12)]
_Ceiling = Annotated[float, Field(gt=0)]
_Count = Annotated[int, Field(ge=0, le=1_000_000)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FaultRates(_Strict):
    permanent: _Amount
    temporary: _Amount


class Hours(_Strict):
    restore: _Amount
    repair: _Amount

    @model_validator(mode="after")
    def _switching_is_quicker(self) -> Self:
        if self.restore > self.repair:
            raise ValueError("restoring by switching cannot take longer than a repair")
        return self


class ByClass(_Strict):
    residential: _Amount
    commercial: _Amount
    industrial: _Amount


class ByDevice(_Strict):
    switch: _Amount
    fuse: _Amount
    recloser: _Amount


class InSeries(_Strict):
    switch: _Count | None = None
    fuse: _Count | None = None
    recloser: _Count | None = None


class Constraints(_Strict):
    max_in_series: InSeries = InSeries()
    budget: _Amount | None = None
    max_saifi: _Ceiling | None = None
    max_saidi_h: _Ceiling | None = None
    max_maifi: _Ceiling | None = None


class CircuitSettings(_Strict):
    """What an OpenDSS circuit does not say about itself."""

    class_shares: ByClass = ByClass(residential=1, commercial=0, industrial=0)
    km_per_length_unit: _Ceiling | None = None
    tie_spare_kw: _Amount = 0.0
    ties: dict[str, _Amount] = {}
    priority_buses: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _has_a_share(self) -> Self:
        if not sum(self.class_shares.model_dump().values()):
            raise ValueError("class_shares must not all be zero")
        return self


class ProtectionSettings(_Strict):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    faults_per_km_year: FaultRates
    hours: Hours
    restore_cost_per_kwh: ByClass
    repair_cost_per_kwh: ByClass
    momentary_cost_per_kw: _Amount
    price: ByDevice
    install_or_remove_cost: ByDevice
    capital_recovery_factor: Annotated[float, Field(gt=0, le=2)]
    constraints: Constraints = Constraints()
    circuit: CircuitSettings | None = None


# The published rates and prices, in US dollars, for a circuit that comes with none of its own.
PUBLISHED = ProtectionSettings(
    faults_per_km_year=FaultRates(permanent=0.072, temporary=0.98),
    hours=Hours(restore=1.5, repair=4),
    restore_cost_per_kwh=ByClass(residential=0.27, commercial=40.0, industrial=6.41),
    repair_cost_per_kwh=ByClass(residential=1.5, commercial=30.0, industrial=4.64),
    momentary_cost_per_kw=0.8,
    price=ByDevice(switch=2730, fuse=1000, recloser=25000),
    install_or_remove_cost=ByDevice(switch=300, fuse=100, recloser=1000),
    capital_recovery_factor=1,
    constraints=Constraints(max_in_series=InSeries(fuse=3, recloser=3)),
)
