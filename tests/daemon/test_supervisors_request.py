"""What the fast loop tells the supervisor."""

from support import sites
from support.substation import Substation, flat_north


def test_a_device_whose_reading_has_gone_stale_since_the_last_sweep_is_not_offered_to_a_plan():
    site = Substation(flat_north()).settle()
    station = site.station
    station.reconfigure(sites.validated(flat_north() | {"supervisor": {"circuit": "unread.dss"}}))
    site.run(1)
    assert station.supervisor_request().standings["t1"].available
    site.clock.follow(site.clock.wall_s() + 61)
    request = station.supervisor_request()
    assert "t1" not in request.readings and not request.standings["t1"].available
