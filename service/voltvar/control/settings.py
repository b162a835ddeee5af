"""A tap changer's relay settings as its site file gives them."""

from voltvar.control.law import Law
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
