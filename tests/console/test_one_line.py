import json
from dataclasses import replace

import numpy as np
import pytest

from support.needs import REPOSITORY
from voltvar.console.one_line import OneLineDiagram
from voltvar.daemon.lockstep import Lockstep
from voltvar.grid.flow import PowerFlow
from voltvar.grid.read import read_network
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
    assert len(set(diagram["schematic_y"])) < 40 and len(diagram["feeders"]) == 1


def test_a_three_wire_feeder_is_drawn_with_the_voltages_that_its_customers_get():
    circuit = REPOSITORY / "tests" / "circuits" / "failing" / "open_delta.dss"
    site, network = generate_site(circuit, "delta", str(circuit)).validated(), read_network(circuit)
    solution = PowerFlow(network).solve(network.start)
    drawn = OneLineDiagram(site, network).of(solution, np.zeros(len(network.node_names)))
    buses, phases_pct = json.loads(drawn["diagram"])["buses"], json.loads(drawn["feeder"])["phases_pct"]
    for owner, customer_pu in zip(network.customers.owners, solution.customer_pu, strict=True):
        bus = buses.index(network.loads[owner].bus)
        assert min(abs(phase[bus] - 100 * customer_pu) for phase in phases_pct) < 0.01
