"""A tap changer's relay settings as its site file gives them."""

import math

from voltvar.control.law import Law, flow_direction
from voltvar.control.relay import RelaySettings
from voltvar.site.devices import TapChanger
from voltvar.site.schema import Site


def relay_settings(site: Site, tap_changer: TapChanger) -> RelaySettings:
    line = tap_changer.law
    return RelaySettings(
        Law(line.no_load_pct, line.rated_load_pct, *site.law_clamps_pct(tap_changer)),
        tap_changer.inner_width_pct,
        tap_changer.outer_width_pct,
        tap_changer.delay_s,
        tap_changer.next_delay_s,
        tap_changer.sample_s,
        tap_changer.inverse_time,
    )


def law_load_pu(
    spec: TapChanger, v_pct: float, i_a: float | None, p_kw: float | None, q_kvar: float | None
) -> float:
    """The current over the rated one, as the law sees it: negative under reverse flow."""
    size_pu = (i_a or 0.0) / spec.rated_a
    if p_kw is None or spec.reverse_flow == "ignore":
        return size_pu
    if q_kvar is None:
        kva = math.sqrt(spec.phases) * spec.nominal_kv * v_pct / 100 * (i_a or 0.0)
    else:
        kva = math.hypot(p_kw, q_kvar)
    return size_pu * flow_direction(p_kw, kva) if kva else size_pu
