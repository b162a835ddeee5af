"""Select, then confirm. A selection is one user's, lasts a short time, and can be confirmed once."""

import secrets
import time
from dataclasses import dataclass

from voltvar.control import orders
from voltvar.control.orders import Order
from voltvar.control.signals import Event, Refused
from voltvar.daemon.service import Daemon

SELECTION_LASTS_S = 30.0
_MOST_EACH = 20


@dataclass(frozen=True)
class _Selection:
    order: Order
    summary: str
    position: int | None
    expires_s: float


class Selections:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._by_user: dict[str, dict[str, _Selection]] = {}

    def select(self, order: Order) -> tuple[str, str]:
        """Return the selection's id and what it would do, or raise Refused. Nothing moves."""
        summary = self._check(order)
        own, key = self._by_user.setdefault(order.user, {}), secrets.token_urlsafe(12)
        own[key] = _Selection(order, summary, self._position(order), time.monotonic() + SELECTION_LASTS_S)
        if len(own) > _MOST_EACH:
            del own[next(iter(own))]
        return key, summary

    def confirm(self, key: str, user: str) -> str:
        """Carry it out, if it still means what the operator was shown, or raise Refused."""
        selection = self._by_user.get(user, {}).pop(key, None)
        if selection is None or time.monotonic() >= selection.expires_s:
            raise Refused("that selection has expired or was already used; select again")
        order = selection.order
        if (self._check(order), self._position(order)) != (selection.summary, selection.position):
            raise self._refused(order, "things have changed since it was selected; select again")
        return self._daemon.order(order)

    async def see_through(self, key: str, user: str) -> str:
        """Confirm it, and wait until the device has answered."""
        return await self._daemon.see_through(lambda: self.confirm(key, user))

    def cancel(self, key: str, user: str) -> None:
        self._by_user.get(user, {}).pop(key, None)

    def _check(self, order: Order) -> str:
        try:
            return orders.check(self._daemon.station.controller, order, self._daemon.clock.now_s())
        except Refused as refusal:
            raise self._refused(order, str(refusal)) from None

    def _position(self, order: Order) -> int | None:
        """Two operators who each mean one step must not make two between them."""
        device = self._daemon.station.controller.devices.get(order.device or "")
        return device.position if device and order.action in ("raise", "lower", "close", "open") else None

    def _refused(self, order: Order, reason: str) -> Refused:
        station = self._daemon.station
        device = order.device if order.device in station.controller.devices else None
        station.note(Event("refusal", device, f"{order.action} refused: {reason}", order.user))
        return Refused(reason)
