"""MQTT messages on their way to the station."""

import math
import time
from collections.abc import Callable

from voltvar.daemon.station import Station
from voltvar.field.mqtt.intake import MAX_PAYLOAD_BYTES, Intake
from voltvar.field.mqtt.throttle import Message, Throttle

_RENEW_EVERY_S = 1.0


class Inbox:
    """Calls `on_news` with the meters that a message has changed, as soon as it arrives."""

    def __init__(self, station: Station, on_news: Callable[[list[str]], None]) -> None:
        self.intake = Intake(station.site)
        self._station = station
        self._on_news = on_news
        self._throttle = Throttle()
        self._renewed_s = -math.inf

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        message = (topic, payload[: MAX_PAYLOAD_BYTES + 1], retained)
        # Under a plant's clock a reading waits for the tick that says what time it is.
        if not self._station.clock.following and self._throttle.admits(topic, time.monotonic()):
            self._on_news(self._deliver(message))
        elif self._throttle.keep(message) and not self._station.clock.following:
            self.intake.rejected["flood"] += 1
            self.intake.missed(topic)

    def release(self) -> None:
        """Deliver the latest of the messages that were held back, and readings that silence renews."""
        for message in self._throttle.release():
            self._deliver(message)
        if (now_s := self._station.clock.now_s()) - self._renewed_s >= _RENEW_EVERY_S:
            self._renewed_s = now_s
            for name, reading in self.intake.renew(now_s):
                if name in self._station.controller.points:
                    self._station.see(name, reading)

    def _deliver(self, message: Message) -> list[str]:
        clock, names = self._station.clock, []
        for name, reading in self.intake.accept(*message, clock.now_s(), clock.wall_s()):
            self._station.see(name, reading)
            if name in self._station.controller.points:
                names.append(name)
        return names
