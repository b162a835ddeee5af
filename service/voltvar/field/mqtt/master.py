"""The broker as a link: it answers from the latest messages."""

from collections.abc import Sequence
from dataclasses import replace

from voltvar.control.signals import Outcome
from voltvar.field.links import Allowed, LinkContext, LinkError, PointLink, Sample
from voltvar.field.mqtt.intake import Intake
from voltvar.site.address import LinkSettings
from voltvar.site.point_names import MEASURED
from voltvar.site.wiring import DevicePoint


class MqttLink(PointLink):
    def __init__(self, settings: LinkSettings, context: LinkContext, intake: Intake) -> None:
        super().__init__(settings, context)
        self._intake = intake

    async def read(self, points: Sequence[DevicePoint]) -> list[Sample]:
        samples = []
        for point in points:
            sample = self._intake.sample(
                point.device, MEASURED.get(point.name, point.name), self.context.now_s()
            )
            samples.append(sample if point.address.invert else replace(sample, raw=point.to_raw(sample.raw)))
        return samples

    async def write(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        raise LinkError("no command is sent by MQTT", Outcome.NOT_SENT)
