"""Prometheus metrics. Nearly all are read from the station at the scrape, so they cost the relays nothing."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from voltvar import __version__
from voltvar.control.signals import Outcome
from voltvar.daemon._live_savings import LiveSavings
from voltvar.daemon._savings_metrics import JOULES_PER_KWH, savings_metrics
from voltvar.daemon.alarm_kinds import ALARM_KINDS, Priority
from voltvar.daemon.device_metrics import device_metrics
from voltvar.daemon.live_conformity import Conformity
from voltvar.daemon.station import Station
from voltvar.daemon.status import advice_is_fresh
from voltvar.field.mqtt import Session
from voltvar.field.mqtt.intake import Intake
from voltvar.site.schema import Mode

_ALARM_STATES = ("unacknowledged", "acknowledged", "returned", "shelved")


class Metrics(Collector):
    def __init__(self, station: Station, intake: Intake, session: Session) -> None:
        self._station, self._intake, self._session = station, intake, session
        self.conformity = Conformity(station)
        self.savings = LiveSavings(station)
        self.logins = Counter(dict.fromkeys(("accepted", "refused", "throttled"), 0))
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(namespace="voltvar", registry=self.registry)
        self.command_latency = Histogram(
            "voltvar_command_latency_seconds",
            "From a decision to the device's reply, the journal included.",
            buckets=(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 1, 5),
            registry=self.registry,
        )
        self.solver_time = Histogram(
            "voltvar_solver_duration_seconds",
            "The time that the supervisor takes over one request.",
            buckets=(0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
            registry=self.registry,
        )

    async def exposition(self) -> bytes:
        """The values are taken at one instant, and turned into text in a thread."""
        return await asyncio.to_thread(generate_latest, _Taken(list(self.registry.collect())))

    def collect(self) -> Iterator[Metric]:
        yield from self._site()
        yield from self._traffic()
        yield from self._alarms()
        yield from device_metrics(self._station.controller.points.values(), self._station.clock.now_s())
        yield from self._conformity()
        if self._station.site.supervisor:
            yield from self._supervisor()
            trial = self._station.controller.trial.status
            yield from savings_metrics(self.savings, trial.state if trial else None)

    def _site(self) -> Iterator[Metric]:
        site, context = self._station.site, self._station.controller.context
        info = GaugeMetricFamily("voltvar_info", "The site and the release.", labels=["site", "version"])
        info.add_metric([site.name, __version__], 1)
        yield info
        modes = {mode: mode == context.mode for mode in get_args(Mode)}
        yield _gauges("mode", "1 for the site's mode.", "mode", modes)
        limits = {"low": site.voltage_limits_pct[0] / 100, "high": site.voltage_limits_pct[1] / 100}
        yield _gauges("voltage_limit_ratio", "The site's limits, over nominal.", "limit", limits)
        yield _gauge("voltage_reduction_ratio", "The reduction in force.", context.reduction_pct / 100)
        yield _gauge("journal_writable", "0 while the journal fails, and nothing moves.", not context.hold)

    def _traffic(self) -> Iterator[Metric]:
        if self._intake.topics:
            yield _gauge("broker_connected", "1 while the MQTT session is up.", self._session.fault is None)
        yield CounterMetricFamily("voltvar_readings_accepted", "Readings taken.", self._intake.accepted)
        yield _counters("readings_rejected", "Readings not taken.", "cause", self._intake.rejected)
        counted = self._station.command_outcomes
        outcomes = {each.value: counted[each] for each in Outcome if each is not Outcome.INTENDED}
        yield _counters("command_outcomes", "A step is accepted, then confirmed.", "outcome", outcomes)
        yield _counters("logins", "Attempts to log in.", "outcome", self.logins)

    def _alarms(self) -> Iterator[Metric]:
        listed = [alarm for alarm in self._station.alarms if not alarm.is_state]
        counts = Counter((ALARM_KINDS[alarm.code].priority, alarm.state) for alarm in listed)
        alarms = GaugeMetricFamily("voltvar_alarms", "Alarms listed.", labels=["priority", "state"])
        for priority in get_args(Priority):
            for state in _ALARM_STATES:
                alarms.add_metric([priority, state], counts[priority, state])
        yield alarms
        active = Counter(alarm.code for alarm in listed if alarm.active and alarm.state != "shelved")
        by_code = {code: active[code] for code, kind in ALARM_KINDS.items() if not kind.is_state}
        yield _gauges(
            "alarms_active", "Alarms whose cause stands, and that are not shelved.", "code", by_code
        )

    def _conformity(self) -> Iterator[Metric]:
        readings = GaugeMetricFamily(
            "voltvar_conformity_readings", "Valid ten-minute values in the last week.", labels=["device"]
        )
        met = GaugeMetricFamily(
            "voltvar_conformity_met", "1 if the week meets the standard.", labels=["device", "standard"]
        )
        shares = GaugeMetricFamily(
            "voltvar_conformity_ratio", "The week's indices.", labels=["device", "standard", "index"]
        )
        for name, every in self.conformity.indices.items():
            readings.add_metric([name], every[0].readings)
            for indices in every:
                # With no readings there is no verdict, and a 0 would pass for one.
                known = 1.0 if indices.readings else math.nan
                met.add_metric([name, indices.standard.name], known * indices.conforms)
                for index, pct in indices.figures.items():
                    labels = [name, indices.standard.name, index.removesuffix("_pct")]
                    shares.add_metric(labels, known * pct / 100)
        yield from (readings, met, shares)

    def _supervisor(self) -> Iterator[Metric]:
        supervision, controller = self._station.supervision, self._station.controller
        yield _counters("solver_runs", "Requests to the supervisor.", "outcome", supervision.outcomes)
        yield _gauge("plan_in_force", "1 while the devices follow a plan.", controller.plan is not None)
        yield _gauge("proposals_pending", "Proposals that wait for an operator.", len(controller.proposals))
        for name, text, kwh in (
            ("loss_energy", "Estimated losses.", supervision.loss_kwh),
            (
                "out_of_band_energy",
                "Estimated energy served outside the limits.",
                supervision.out_of_band_kwh,
            ),
        ):
            yield CounterMetricFamily(f"voltvar_{name}_joules", text, kwh * JOULES_PER_KWH)
        if (
            supervision.latest
            and (estimate := supervision.latest.estimate)
            and advice_is_fresh(self._station)
        ):
            yield _gauge("loss_watts", "Estimated losses.", 1000 * estimate.loss_kw)
            yield _gauge("load_watts", "Estimated load.", 1000 * estimate.load_kw)
            yield _gauge("out_of_band_watts", "Load outside the limits.", 1000 * estimate.out_of_band_kw)
            ends = {"lowest": estimate.lowest_pct / 100, "highest": estimate.highest_pct / 100}
            yield _gauges("load_voltage_ratio", "Estimated extremes over all loads.", "extreme", ends)
            gap = estimate.disagreement_pct / 100
            yield _gauge("model_disagreement_ratio", "The model's largest gap from a meter.", gap)


class _Taken(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"voltvar_{name}", text, value)


def _gauges(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"voltvar_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _counters(name: str, text: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"voltvar_{name}", text, labels=[label])
    for key, count in counts.items():
        family.add_metric([key], count)
    return family
