"""Select, then confirm. A selection is one user's, lasts a short time, and can be confirmed once."""

import re
import secrets
import time
from dataclasses import dataclass

from voltvar.control import orders
from voltvar.control.orders import Order, Preview
from voltvar.control.signals import Event, Refused
from voltvar.daemon.service import Daemon

SELECTION_LASTS_S = 30.0
_MOST_EACH = 20


@dataclass(frozen=True)
class _Selection:
    order: Order
    preview: Preview
    expires_s: float


class Selections:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._by_user: dict[str, dict[str, _Selection]] = {}

    def select(self, order: Order) -> tuple[str, str]:
        """Return the selection's id and what it would do, or raise Refused. Nothing moves."""
        key, preview = self.select_with_preview(order)
        return key, preview.summary

    def select_with_preview(self, order: Order) -> tuple[str, Preview]:
        preview = self._check(order)
        own, key = self._by_user.setdefault(order.user, {}), secrets.token_urlsafe(12)
        own[key] = _Selection(order, preview, time.monotonic() + SELECTION_LASTS_S)
        if len(own) > _MOST_EACH:
            del own[next(iter(own))]
        return key, preview

    def confirm(self, key: str, user: str) -> str:
        """Carry it out, if it still means what the operator was shown, or raise Refused."""
        selection = self._by_user.get(user, {}).pop(key, None)
        if selection is None or time.monotonic() >= selection.expires_s:
            raise Refused("that selection has expired or was already used; select again")
        order = selection.order
        if _meaning(self._check(order)) != _meaning(selection.preview):
            raise self._refused(order, "things have changed since it was selected; select again")
        return self._daemon.order(order)

    async def see_through(self, key: str, user: str) -> str:
        """Confirm it, and wait until the device has answered."""
        return await self._daemon.see_through(lambda: self.confirm(key, user))

    def cancel(self, key: str, user: str) -> None:
        self._by_user.get(user, {}).pop(key, None)

    def _check(self, order: Order) -> Preview:
        try:
            return orders.preview(self._daemon.station.controller, order, self._daemon.clock.now_s())
        except Refused as refusal:
            raise self._refused(order, str(refusal)) from None

    def _refused(self, order: Order, reason: str) -> Refused:
        station = self._daemon.station
        device = order.device if order.device in station.controller.devices else None
        station.note(Event("refusal", device, f"{order.action} refused: {reason}", order.user))
        return Refused(reason)


def _meaning(preview: Preview) -> object:
    """Two operators who each mean one step must not make two between them. An expected voltage may drift."""
    return re.sub(r"about [\d.]+%", "", preview.summary), preview.from_position, preview.released
