"""The site file as a whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from voltvar.site.base import Host, Name, NotNegative, Port, Positive, Section, Topic, VoltagePct
from voltvar.site.bellwethers import MAX_BELLWETHERS, Bellwether
from voltvar.site.devices import (
    Capacitor,
    Generator,
    Meter,
    Metered,
    ParallelGroup,
    Stepped,
    Switch,
    TapChanger,
)
from voltvar.site.links import AnyLink
from voltvar.site.trials import Trials

FORMAT = 1
MAX_DEVICES = 2000

Mode = Literal["auto", "advisory", "manual"]


class MqttTls(Section):
    """Without `ca_file` the system's authorities are trusted."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Mqtt(Section):
    """The password is never in the site file: name an environment variable or a file that holds it."""

    host: Host = "127.0.0.1"
    port: Port = 1883
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    tls: MqttTls | None = None
    prefix: Topic | None = None
    client_id: Name | None = None
    qos: Literal[0, 1] = 1
    retain: bool = True
    """`qos` and `retain` are those of our status and last will, which some brokers cannot take."""

    @model_validator(mode="after")
    def _has_one_password(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        return self


class HttpTls(Section):
    cert_file: Path
    key_file: Path


class Http(Section):
    host: Host = "127.0.0.1"
    port: Port = 8080
    tls: HttpTls | None = None


class Journal(Section):
    retention_days: Annotated[float, Field(ge=1)] = 400.0


class Prices(Section):
    """In any one currency."""

    kwh: Positive = 0.10
    operation: Positive = 0.10
    """The wear of one tap step or capacitor operation."""
    peak_kw: NotNegative = 0.0
    """The monthly demand charge on each kW of the highest hourly mean."""


class SupervisorSettings(Section):
    """The slow loop. Without this section the relays run alone, on the settings in this file."""

    circuit: Path
    period_s: Annotated[float, Field(ge=1, le=3600)] = 60.0
    secure_against_generation_loss: bool = False
    switching: Literal["approve", "auto", "off"] = "approve"
    retuning: Literal["approve", "auto", "off"] = "auto"
    retune_every_s: Annotated[float, Field(ge=60)] = 6 * 3600.0
    wear_weight: Positive = 1.0
    voltage_weight: Positive = 1.0
    max_disagreement_pct: Positive = 2.0
    objective: Literal["losses", "energy", "peak"] = "losses"
    cvr_factor: Annotated[float, Field(ge=0, le=2)] | None = None
    """The percent of energy saved by 1% less voltage, for loads that the circuit has at constant power."""
    prices: Prices = Prices()
    hold_ratings: bool = True
    min_power_factor: Annotated[float, Field(ge=0.5, le=1)] | None = None
    fewer_operations_than_relays: bool = True


class PlantSettings(Section):
    """Declares the site simulated. Remove it before the file is pointed at real devices."""

    circuit: Path | None = None
    step_s: Annotated[float, Field(ge=0.05, le=3600)] = 1.0
    speed: Positive = 1.0
    start_hour: Annotated[float, Field(ge=0, lt=24)] = 0.0
    seed: Annotated[int, Field(ge=0)] = 0
    noise_pct: Annotated[float, Field(ge=0, le=5)] = 0.02
    motor_s: NotNegative = 3.0
    fallback_after_s: Positive = 90.0
    gain_error_pct: Annotated[float, Field(ge=0, le=5)] = 0.0
    """Each phase of each meter reads high or low by a fixed, seeded share, up to this."""
    report_every_s: Annotated[float, Field(ge=0, le=3600)] = 0.0
    meter_delay_s: Annotated[float, Field(ge=0, le=3600)] = 0.0


class Site(Section):
    format: int
    name: Name
    mode: Mode = "advisory"
    state_dir: Path = Path("state")
    voltage_limits_pct: tuple[VoltagePct, VoltagePct] = (95.0, 105.0)
    voltage_reduction_pct: tuple[Annotated[float, Field(gt=0, le=10)], ...] = (1.5, 3.0, 5.0)
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    journal: Journal = Journal()
    supervisor: SupervisorSettings | None = None
    plant: PlantSettings | None = None
    tap_changers: tuple[TapChanger, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    generators: tuple[Generator, ...] = ()
    switches: tuple[Switch, ...] = ()
    meters: tuple[Meter, ...] = ()
    parallel: tuple[ParallelGroup, ...] = ()
    bellwethers: Annotated[tuple[Bellwether, ...], Field(max_length=MAX_BELLWETHERS)] = ()
    links: dict[Name, AnyLink] = Field(default_factory=dict)
    trials: Trials | None = None

    @field_validator("format")
    @classmethod
    def _is_a_known_format(cls, value: int) -> int:
        if value != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}, not {value}")
        return value

    @property
    def topic_prefix(self) -> str:
        """Where the daemon publishes, and where a simulated plant keeps its clock."""
        return self.mqtt.prefix or "voltvar/" + self.name.translate(dict.fromkeys(map(ord, "+#/"), "_"))

    def stepped(self) -> Iterator[Stepped]:
        yield from (*self.tap_changers, *self.capacitors, *self.switches)

    def metered(self) -> Iterator[Metered]:
        """Every device and every live meter. Bellwethers are not among them."""
        yield from (*self.stepped(), *self.generators, *self.meters)

    def law_clamps_pct(self, tap_changer: TapChanger) -> tuple[float, float]:
        low, high = self.voltage_limits_pct
        return tap_changer.law.min_pct or low, tap_changer.law.max_pct or high
