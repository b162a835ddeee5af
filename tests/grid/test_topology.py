from itertools import product
from pathlib import Path

from voltvar.grid.read import read_network
from voltvar.grid.topology import Layouts, buses_below, feeder_tree


def test_exchanges_reach_every_radial_layout_of_feeder136(cases):
    network = read_network(cases / "feeder136")
    layouts = Layouts(network)
    spanning = {
        closed
        for closed in product((False, True), repeat=10)
        if sum(closed) == 5 and len(feeder_tree(network, closed)) == 135
    }
    assert len(spanning) == 32
    assert {closed for closed in product((False, True), repeat=10) if layouts.is_valid(closed)} == spanning
    assert set(layouts.around(network.start.closed, 100)) == spanning


def test_a_meshed_or_broken_layout_is_told_apart_and_repaired(cases):
    layouts = Layouts(read_network(cases / "feeder42"))
    meshed, broken = (True,) * 7, (False,) * 7
    assert (layouts.is_radial(meshed), layouts.is_connected(meshed)) == (False, True)
    assert (layouts.is_radial(broken), layouts.is_connected(broken)) == (True, False)
    assert layouts.is_valid(layouts.repaired(meshed))
    assert layouts.is_valid(layouts.repaired(broken))


def test_a_single_phase_tie_cannot_replace_a_three_phase_switch(shared):
    network = read_network(shared / "circuits/ieee/123Bus/IEEE123Switches.dss")
    names = [switch.name for switch in network.switches]
    exchanges = Layouts(network).exchanges(network.start.closed)
    assert {(names[a], names[b]) for a, b in exchanges} == {("sw7", f"sw{n}") for n in (2, 3, 4, 5)}


def test_the_tree_leaves_out_what_is_switched_off_and_joins_parallel_lines():
    network = read_network(Path(__file__).parent / "validation/switches_and_banks/circuit.dss")
    tree = feeder_tree(network)
    assert sorted(buses_below(tree, "a")) == ["a", "b", "c", "d", "g"]
    assert [network.branches[index].length_km for index in tree["d"].branches] == [3, 5]
