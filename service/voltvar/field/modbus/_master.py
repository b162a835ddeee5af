"""Points on a Modbus link."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank
from voltvar.field.links import Allowed, LinkContext, LinkError, PointLink, Sample
from voltvar.field.modbus._channel import Channel, Rejection
from voltvar.field.modbus._client import MOST_AT_ONCE, UnitClient
from voltvar.field.modbus.registers import NOT_AVAILABLE, decode_raw, encode_raw
from voltvar.site.modbus import ModbusLink, ModbusPoint, SunSpecPoint
from voltvar.site.point_names import MEASURED, PULSES
from voltvar.site.wiring import DevicePoint


@dataclass
class _Run:
    """Points that one request reads, each with its place in the answer."""

    members: list[tuple[int, DevicePoint, ModbusPoint]]
    end: int


class ModbusMaster(PointLink):
    def __init__(self, settings: ModbusLink, context: LinkContext) -> None:
        super().__init__(settings, context)
        self.channel = Channel(settings)
        self._runs: dict[tuple[tuple[str, str], ...], list[_Run]] = {}
        self._words: dict[tuple[str, str], list[int]] = {}

    def attach(self, points: Sequence[DevicePoint]) -> None:
        super().attach(points)
        self._runs.clear()

    def client(self, point: DevicePoint) -> UnitClient:
        assert isinstance(point.address, ModbusPoint | SunSpecPoint)
        return UnitClient(self.channel, point.address.unit_id, point.link.timeout_s)

    async def read(self, points: Sequence[DevicePoint], rank: Rank = Rank.POLL) -> list[Sample]:
        key = tuple((point.device, point.name) for point in points)
        if (runs := self._runs.get(key)) is None:
            runs = self._runs[key] = self._merged(points)
        samples, failed = [Sample()] * len(points), dict[int, str]()
        waiting = runs[::-1]
        while waiting:
            run = waiting.pop()
            _, point, first = run.members[0]
            at_s, words, bad = self.context.now_s(), [], failed.get(first.unit_id)
            passing = True
            try:
                if bad is None:
                    words = await self.client(point).read(
                        first.table, first.address, run.end - first.address, rank
                    )
            except Rejection as error:
                bad, passing = str(error), not error.lasting
                if error.lasting and len(run.members) > 1:
                    # Some devices refuse a read that spans two of their own blocks.
                    apart = [_Run([each], each[2].address + each[2].count) for each in sorted(run.members)]
                    runs = self._runs[key] = [r for old in runs for r in (apart if old is run else [old])]
                    waiting += apart[::-1]
                    continue
            except LinkError as error:
                bad = failed[first.unit_id] = str(error)
            for index, point, address in run.members:
                if bad is None:
                    own = words[address.address - first.address :][: address.count]
                    samples[index] = _sample(point.name, address, own, at_s)
                    self._words[point.device, point.name] = own
                else:
                    samples[index] = Sample(bad=bad, passing=passing)
        return samples

    async def read_urgently(self, points: Sequence[DevicePoint]) -> list[Sample]:
        return await self.read(points, Rank.SETPOINT)

    async def write(self, point: DevicePoint, raw: float, allowed: Allowed) -> None:
        """For a pulse, 0 releases it."""
        address = point.address
        assert isinstance(address, ModbusPoint)
        if point.name in PULSES:
            raw = address.unscaled(address.value if raw else address.at_rest)
        try:
            words = encode_raw(address, raw)
        except ValueError as error:
            raise LinkError(str(error), Outcome.REFUSED) from None
        rank = Rank.of_writing(point.name)
        await self.client(point).write(address.table, address.address, words, allowed, rank, address.function)

    def as_stored(self, point: DevicePoint, raw: float) -> float:
        assert isinstance(point.address, ModbusPoint)
        try:
            return decode_raw(point.address, encode_raw(point.address, raw))
        except ValueError as error:
            raise LinkError(str(error), Outcome.REFUSED) from None

    def hints(self, point: DevicePoint, raw: float) -> dict[str, float]:
        address, words = point.address, self._words.get((point.device, point.name))
        assert isinstance(address, ModbusPoint)
        if words is None or address.in_bit_table or address.bit is not None:
            return {}
        orders = ("big", "little")
        changes = [
            {"word_order": word_order, "byte_order": byte_order}
            for byte_order, word_order in itertools.product(orders, orders[: address.count])
        ]
        kinds = (
            ("int16", "uint16", "bcd16") if address.count == 1 else ("int32", "uint32", "float32", "bcd32")
        )
        hints = {}
        for change in (*changes, *({"type": kind} for kind in kinds)):
            if told := ", ".join(
                f"{key}: {new}" for key, new in change.items() if getattr(address, key) != new
            ):
                hints[told] = decode_raw(address.model_copy(update=change), words)
        return hints

    def close(self) -> None:
        self.channel.close_for_good()

    def _merged(self, points: Sequence[DevicePoint]) -> list[_Run]:
        """Neighbours share a request. The requests keep the order in which their points were given."""
        members = [(i, p, p.address) for i, p in enumerate(points) if isinstance(p.address, ModbusPoint)]
        runs: list[_Run] = []
        for member in sorted(members, key=lambda each: (each[2].unit_id, each[2].table, each[2].address)):
            address = member[2]
            end, first = address.address + address.count, runs[-1].members[0][2] if runs else None
            if (
                first
                and (first.unit_id, first.table) == (address.unit_id, address.table)
                and address.address <= runs[-1].end + self.channel.settings.max_gap
                and end - first.address <= MOST_AT_ONCE
            ):
                runs[-1].members.append(member)
                runs[-1].end = max(runs[-1].end, end)
            else:
                runs.append(_Run([member], end))
        return sorted(runs, key=lambda run: min(index for index, _, _ in run.members))


def _sample(name: str, address: ModbusPoint, words: list[int], at_s: float) -> Sample:
    raw = decode_raw(address, words)
    if name in MEASURED and raw in NOT_AVAILABLE.get(address.type, ()):
        why = "means that it has no value"
    elif math.isfinite(raw):
        return Sample(raw, at_s)
    else:
        why = f"is no number of type {address.type}"
    return Sample(raw, at_s, f"{' '.join(f'{word:04X}' for word in words)} {why}")
