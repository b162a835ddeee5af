"""Sound regulators in series, under clouds that they cannot see coming, are never locked out or rested."""

import pytest

from voltvar.daemon.lockstep import Lockstep
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site
from voltvar_sim.day import Day


@pytest.mark.parametrize(
    ("step_s", "from_hour", "hours"), [(10, 10, 4), (30, 9, 7), (60, 6, 12), (300, 0, 24)]
)
def test_a_cloudy_day_with_pv_unknown_to_the_site(shared, step_s, from_hour, hours):
    circuit = shared / "days" / "ieee34.dss"
    data = generate_site(circuit, "ieee34", str(circuit)).site
    plant = data["plant"] | {"step_s": step_s, "start_hour": from_hour}
    site = Site.model_validate(data | {"generators": [], "supervisor": None, "plant": plant})
    loop = Lockstep(site, Day(site, record=False).plant)
    loop.run(3600 * hours // step_s)
    assert sum(tap.operations for tap in loop.station.controller.tap_changers.values()) > 100
    assert loop.troubles() == []
    for code in ("hunting", "frozen_reading", "contradicted_reading", "recurring_trouble"):
        assert loop.station.journal.reader.log(text=f"{code} raised") == []
