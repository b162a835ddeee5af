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


def test_the_first_request_waits_for_a_reading_however_late_it_comes():
    site = Substation(flat_north())
    site.station.reconfigure(sites.validated(flat_north() | {"supervisor": {"circuit": "unread.dss"}}))
    for _ in range(4):
        assert site.station.supervisor_request() is None
        site.clock.follow(site.clock.wall_s() + 10)
    site.run(1)
    assert "t1" in site.station.supervisor_request().readings
