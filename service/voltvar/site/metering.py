"""Which of a site's meters see the supply, and which the feeder, as far as the site file shows."""

import math

from voltvar.site.devices import Metered
from voltvar.site.schema import Site

# A meter on a voltage this many times higher is on the supply's side.
_SUPPLY_SIDE_RATIO = 1.9


def substation_meters(site: Site) -> list[str]:
    """The ids of those whose active powers add up to what the site draws."""
    if site.trials and site.trials.meters:
        return list(site.trials.meters)
    heads = [spec for spec in site.tap_changers if not spec.upstream]
    return [spec.id for spec in _supply_meters(site) or heads]


def feeder_meters(site: Site) -> list[Metered]:
    """Whatever has a meter beyond the first tap changers: not those themselves, nor the supply's side."""
    heads = [spec for spec in site.tap_changers if not spec.upstream]
    bus_kv = max((_phase_kv(spec) for spec in heads), default=math.inf)
    left_out = {spec.id for spec in (*heads, *_supply_meters(site))}
    return [
        spec
        for spec in site.metered()
        if spec.is_metered and spec.id not in left_out and _phase_kv(spec) < _SUPPLY_SIDE_RATIO * bus_kv
    ]


def _supply_meters(site: Site) -> list[Metered]:
    return [spec for spec in site.meters if (spec.element or "").lower().startswith("vsource.")]


def _phase_kv(spec: Metered) -> float:
    return spec.nominal_kv / math.sqrt(spec.phases)
