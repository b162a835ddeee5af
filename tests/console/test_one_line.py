import json
from dataclasses import replace

import pytest

from voltvar.console.one_line import OneLineDiagram
from voltvar.daemon.lockstep import Lockstep
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day


def test_ieee_8500_is_drawn_on_its_own_map_with_opendss_distances(shared):
    circuit = shared / "circuits" / "ieee" / "8500-Node" / "Master.dss"
    site = generate_site(circuit, "large", str(circuit)).validated()
    supervisor, plant = Supervisor(site, OneLineDiagram), Day(site).plant
    loop = Lockstep(site, plant, lambda request: supervisor.advise(replace(request, wants_picture=True)))
    for _ in range(200):
        if loop.station.supervision.latest is None:
            loop.step()
    picture = loop.station.supervision.latest.picture
    diagram, feeder = json.loads(picture["diagram"]), json.loads(picture["feeder"])

    dss = plant.engine.dss
    assert diagram["geographic"] and set(diagram["buses"]) == set(dss.Circuit.AllBusNames())
    assert {mark["device"] for mark in diagram["marks"]} == {spec.id for spec in site.metered()}
    secondaries = {diagram["buses"][bus] for bus in diagram["secondaries"]}
    assert secondaries == {bus for bus in diagram["buses"] if bus.startswith(("x", "sx"))}
    plant.engine.run("New EnergyMeter.ruler Line.ln5815900-1 1")
    dss.Solution.Solve()
    assert feeder["distance_unit"] == "km"
    assert max(feeder["distances"]) == pytest.approx(max(dss.Circuit.AllBusDistances()), abs=0.05)
