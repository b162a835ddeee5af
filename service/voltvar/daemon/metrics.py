"""Prometheus metrics. Nearly all are read from the station at the scrape, so they cost the relays nothing."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from voltvar.control.stepped import SteppedDevice
from voltvar.daemon.station import Station
from voltvar.field.intake import Intake
from voltvar.field.mqtt import Session


class Metrics(Collector):
    def __init__(self, station: Station, intake: Intake, session: Session) -> None:
        self._station, self._intake, self._session = station, intake, session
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

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "voltvar_broker_connected", "1 while the MQTT session is up.", self._session.fault is None
        )
        yield CounterMetricFamily("voltvar_readings_accepted", "Readings taken.", self._intake.accepted)
        rejected = CounterMetricFamily("voltvar_readings_rejected", "Readings not taken.", labels=["cause"])
        for cause, count in self._intake.rejected.items():
            rejected.add_metric([cause], count)
        yield rejected
        voltage = GaugeMetricFamily("voltvar_voltage_ratio", "Voltage over nominal.", labels=["device"])
        position = GaugeMetricFamily("voltvar_position", "Tap, modules closed or switch.", labels=["device"])
        operations = CounterMetricFamily("voltvar_operations", "Steps made.", labels=["device"])
        for name, point in self._station.controller.points.items():
            if reading := point.fresh_reading(self._station.clock.now_s()):
                voltage.add_metric([name], reading.v_pct / 100)
            if isinstance(point, SteppedDevice) and point.position is not None:
                position.add_metric([name], point.position)
                operations.add_metric([name], point.operations)
        yield from (voltage, position, operations)
