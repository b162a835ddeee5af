from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from voltvar.console._bus_layout import as_a_schematic, as_a_tree, from_coordinates


@given(st.lists(st.integers(0, 6), max_size=80))
def test_in_an_automatic_layout_no_line_meets_another_bus(steps_back):
    parents = [0] + [max(bus - back, 0) for bus, back in enumerate(steps_back)]
    spots = as_a_tree(parents)
    assert len(set(spots)) == len(parents)
    for bus, parent in list(enumerate(parents))[1:]:
        (x, y), (parent_x, parent_y) = spots[bus], spots[parent]
        assert x > parent_x and y >= parent_y
        assert not [(a, b) for a, b in spots if a == parent_x and parent_y < b <= y]


def test_a_bus_with_no_coordinates_stands_on_its_parent_and_north_is_up():
    assert from_coordinates([0, 0, 1, 2], [None, (1, 2), (3, 4), None]) == [
        (1, -2),
        (1, -2),
        (3, -4),
        (3, -4),
    ]


def test_too_few_coordinates_make_no_map():
    assert from_coordinates([0] * 20, [(1, 1), (2, 2)] + [None] * 18) is None
    assert from_coordinates([0] * 20, [(0, 0)] * 20) is None


@given(st.lists(st.integers(0, 3), min_size=300, max_size=400), st.sets(st.integers(0, 300), max_size=8))
@settings(max_examples=15, deadline=None, suppress_health_check=list(HealthCheck))
def test_a_large_circuit_keeps_each_device_on_a_spot_of_its_own_and_hides_the_rest_on_a_trunk(back, devices):
    parents = [0] + [max(bus - steps, 0) for bus, steps in enumerate(back)]
    spots = as_a_schematic(parents, devices)
    assert len({spots[bus] for bus in devices}) == len(devices)
    assert len(set(spots)) < len(parents) / 2
    assert all(spots[bus] == spots[up] or spots[bus][0] > spots[up][0] for bus, up in enumerate(parents))
