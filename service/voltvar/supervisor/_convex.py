"""A convex model of a dispatch, for sites whose generators take setpoints.

The chance that a customer is out of band becomes a price on the square of how far its voltage is inside a
margin, which is in proportion to its uncertainty. At the limit itself the two agree: half the price of being
out. Every row is scaled so that its margin is MARGIN_PU, as the solver has one such width for all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from voltvar.control.generator import sun_margin_kw
from voltvar.grid.network import Floats
from voltvar.optimize.dispatch import Choice, DispatchProblem
from voltvar.supervisor.site_model import SiteModel

if TYPE_CHECKING:
    from voltvar.supervisor._dispatch import Dispatch

MARGIN_PU = 0.004
"""The least margin."""
_MARGIN_SIGMAS = 2.0
_STRAIGHT_FROM_PU = 2 * MARGIN_PU
# Past the room that full sun leaves, vars of x per unit cost about this times x squared in active power.
_HEADROOM_LOSS = 2.0
_FACETS = np.radians([-75, -45, -25, -10, 10, 25, 45, 75])
_CAPABILITY_PRICE = 100.0


class _Block(NamedTuple):
    slopes: Floats
    low: Floats
    high: Floats
    price: Floats


class ConvexModel:
    def __init__(self, model: SiteModel, dispatch: "Dispatch") -> None:
        self._index, self._dispatch, self._controls = model.index, dispatch, dispatch.controls
        self._shape = dispatch.exposure.load_kw.shape[:2]
        least, most, capabilities = self._setpoint_limits()
        blocks = [self._voltages(), self._constraints(), *capabilities, self._headroom()]
        self.problem = DispatchProblem(
            len(self._controls.stepped),
            np.vstack([each.slopes for each in blocks]),
            np.dstack([each.low for each in blocks]),
            np.dstack([each.high for each in blocks]),
            np.dstack([each.price for each in blocks]),
            _STRAIGHT_FROM_PU,
            dispatch.gradient_kw,
            dispatch.curvature_kw,
            least,
            most,
            dispatch.chance,
        )

    def relaxations(self, choice: Choice) -> Iterator[DispatchProblem]:
        """Where even this choice leaves customers out of limits: the problem with the low ones, or the high
        ones, priced only for how far out they are. To share a violation would put more customers outside."""
        problem, exposure = self.problem, self._dispatch.exposure
        customers = np.arange(problem.low.shape[2]) < len(self._dispatch.slopes)
        changes = (choice.changes @ problem.slopes.T)[:, None]
        share = exposure.depth_price * MARGIN_PU**2 / (exposure.price * _STRAIGHT_FROM_PU)
        for excess in (problem.low - changes, changes - problem.high):
            out = (excess > MARGIN_PU) & customers
            if (problem.chance @ out[:, 0]).any():
                yield replace(problem, price=problem.price * np.where(out, share, 1))

    def _voltages(self) -> _Block:
        exposure = self._dispatch.exposure
        nearer_low = exposure.room_below[0, 0] < exposure.room_above[0, 0]
        sigma_pu = np.where(nearer_low, exposure.sigma_below, exposure.sigma_above)
        scale = np.minimum(MARGIN_PU / (_MARGIN_SIGMAS * sigma_pu), 1.0)
        return _Block(
            self._dispatch.slopes * scale[:, None],
            MARGIN_PU - scale * exposure.room_below,
            scale * exposure.room_above - MARGIN_PU,
            exposure.price / 2 * exposure.load_kw / MARGIN_PU**2,
        )

    def _constraints(self) -> _Block:
        dispatch = self._dispatch
        scale = _STRAIGHT_FROM_PU / dispatch.limit_roundings
        high = scale * dispatch.limit_rooms - _STRAIGHT_FROM_PU
        price = dispatch.limit_prices_kw / (2 * _STRAIGHT_FROM_PU * scale)
        return self._block(dispatch.limit_slopes * scale[:, None], -np.inf, high, price)

    def _block(self, slopes: Floats, low: Floats | float, high: Floats, price: Floats | float) -> _Block:
        """Rows with one band. The bounds are scenarios by rows."""
        block = _Block(slopes, *np.zeros((3, *self._shape, len(slopes))))
        block.low[:, 0], block.high[:, 0], block.price[:, 0] = low, high, price
        return block

    def _setpoint_limits(self) -> tuple[Floats, Floats, list[_Block]]:
        """A box for each setpoint. A dispatchable unit's kVA and power factor are rows with a high price."""
        points, continuous = self._dispatch.points, self._controls.continuous
        kw, kvar = points.generator_kw.tolist(), points.generator_kvar.tolist()
        most = np.full((self._shape[0], len(continuous)), np.inf)
        least, capabilities = -most, []
        for column, control in enumerate(continuous):
            for unit in control.members:
                p_kw, q_kvar = kw[self._index[unit.id]], kvar[self._index[unit.id]]
                if control.active:
                    ranges = [(0.0, p if unit.kind == "pv" else unit.rated_kw) for p in p_kw]
                elif unit.kind == "pv":
                    ranges = [unit.q_range_kvar(p, room_for_kw=p + sun_margin_kw(unit, p)) for p in p_kw]
                else:
                    ranges = [(-unit.kva * unit.absorbs_kvar, unit.kva)] * len(p_kw)
                    capabilities.append(self._capability(column, np.array([p_kw, q_kvar]) / unit.kva))
                room = (np.array(ranges).T - (p_kw if control.active else q_kvar)) / unit.kva
                least[:, column] = np.maximum(least[:, column], room[0])
                most[:, column] = np.minimum(most[:, column], room[1])
        return np.minimum(least, most), most, capabilities

    def _headroom(self) -> _Block:
        """Vars that leave an inverter no room for the brightest sky cost energy when the sun comes out."""
        controls, points = self._controls, self._dispatch.points
        solar = [
            (n, each) for n, each in enumerate(controls.continuous) if each.solar_kva and not each.active
        ]
        rows = np.zeros((len(solar), controls.matrix.shape[1]))
        low, high, price = np.zeros((3, self._shape[0], len(solar)))
        for row, (column, control) in enumerate(solar):
            units, kva = [self._index[unit.id] for unit in control.members], control.solar_kva
            free_pu = np.sqrt(max(1 - (points.generator_kw[units].sum(axis=0).max() / kva) ** 2, 0))
            used_pu = points.generator_kvar[units].sum(axis=0) / kva
            rows[row, len(controls.stepped) + column] = MARGIN_PU
            low[:, row], high[:, row] = MARGIN_PU * (-free_pu - used_pu), MARGIN_PU * (free_pu - used_pu)
            price[:, row] = _HEADROOM_LOSS * kva * self._dispatch.forecast.variability / MARGIN_PU**2
        return self._block(rows, low, high, price)

    def _capability(self, column: int, output_pu: Floats) -> _Block:
        controls = self._controls
        (unit,) = controls.continuous[column].members
        angle = np.arccos(unit.min_power_factor)
        facets = np.concatenate([np.clip(_FACETS, -angle, angle), [angle + np.pi / 2, -angle - np.pi / 2]])
        normals = np.stack([np.cos(facets), np.sin(facets)], axis=1)
        rows = np.zeros((len(facets), controls.matrix.shape[1]))
        first = len(controls.stepped) + column
        # Scaled, so that a unit's whole rating is as far out of band as the margin is for a voltage.
        rows[:, [first + len(controls.continuous) // 2, first]] = MARGIN_PU * normals
        room = MARGIN_PU * ((np.arange(len(facets)) < len(_FACETS)) - (normals @ output_pu).T)
        return self._block(rows, -np.inf, room, _CAPABILITY_PRICE * unit.kva / MARGIN_PU**2)
