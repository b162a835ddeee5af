from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.circuits import opendss_snapshot
from support.feeders import write_case
from voltvar.grid.day import at_load_levels, daily_points
from voltvar.grid.flow import NotConvergedError, PowerFlow
from voltvar.grid.network import index_of
from voltvar.grid.read import read_network

VALIDATION = Path(__file__).parent / "validation"
CIRCUITS = sorted(VALIDATION.glob("*/circuit.dss"))
each_circuit = pytest.mark.parametrize("path", CIRCUITS, ids=lambda path: path.parent.name)


def as_complex(values):
    return np.array(values).view(complex)


@each_circuit
def test_terminal_currents_agree_with_opendss(path):
    network, dss = read_network(path), opendss_snapshot(path)
    solution = PowerFlow(network).solve(network.start, tolerance_pu=1e-9)
    for element in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(element)
        if dss.CktElement.Enabled() and not element.startswith("RegControl"):
            terminals = range(1, dss.CktElement.NumTerminals() + 1)
            ours = np.concatenate([solution.terminal_currents_a(element, terminal) for terminal in terminals])
            assert ours == pytest.approx(as_complex(dss.CktElement.Currents()), abs=2e-3), element


@pytest.mark.parametrize(
    ("case", "change", "script"),
    [
        (
            "open_delta_regulator",
            {"taps": np.array([-5.0, 9])},
            "Transformer.ab.taps=[1 0.96875]\nTransformer.cb.taps=[1 1.05625]",
        ),
        ("transformers_and_neutrals", {"taps": np.array([-16.0])}, "Transformer.station.taps=[1 0.9]"),
        (
            "switches_and_banks",
            {"steps": np.array([3.0, 1, 1])},
            "Capacitor.steps.states=[1 1 1]\nClose Capacitor.out 1",
        ),
        (
            "switches_and_banks",
            {"closed": (False, True, False, True)},
            "Open Line.feed 1\nClose Line.tie 2\nClose Line.off 1",
        ),
        (
            "switches_and_banks",
            {"closed": (False, False, True, False)},
            "Open Line.feed 1\nEnable Line.spare",
        ),
        ("load_models", {"source_pu": 0.97}, "Vsource.source.pu=0.97"),
    ],
)
def test_moved_devices_agree_with_opendss(case, change, script):
    path = VALIDATION / case / "circuit.dss"
    network, dss = read_network(path), opendss_snapshot(path)
    dss(script + "\nSolve")
    solution = PowerFlow(network).solve(replace(network.start, **change))
    order = [network.node_index[name] for name in dss.Circuit.AllNodeNames()]
    assert solution.magnitudes_pu[order] == pytest.approx(dss.Circuit.AllBusMagPu(), abs=2e-6)


def test_an_off_load_tap_agrees_with_opendss():
    path = VALIDATION / "transformers_and_neutrals" / "circuit.dss"
    network, dss = read_network(path).with_ratios({("transformer.shop", 0): 1.025}), opendss_snapshot(path)
    dss("Transformer.shop.taps=[1.025 1]\nSolve")
    solution = PowerFlow(network).solve(network.start)
    assert solution.magnitudes_pu == pytest.approx(dss.Circuit.AllBusMagPu(), abs=2e-6)


@pytest.mark.parametrize("columns", [1, 3, 70])
def test_a_batch_gives_what_its_cases_give_alone(cases, columns):
    network, random = read_network(cases / "feeder42"), np.random.default_rng(1)
    flow = PowerFlow(network)
    point = replace(
        network.start,
        taps=random.integers(-2, 3, (4, columns)).astype(float),
        steps=random.integers(0, 7, (5, columns)).astype(float),
        load_scale=random.uniform(0.2, 1, (len(network.loads), columns)),
        generator_kw=random.uniform(0, 4000, (2, columns)),
        source_pu=random.uniform(0.98, 1.03, columns),
    )
    batch = flow.solve(point)
    for column in range(columns):
        alone = flow.solve(point.take(column))
        assert batch.magnitudes_pu[:, column] == pytest.approx(alone.magnitudes_pu, abs=1e-6)
        assert batch.take(column).loss_kw == pytest.approx(alone.loss_kw, rel=1e-5)


def nudged(point, variable, size):
    """Move one of the variables of `Sensitivities`, whose one load group is all loads."""
    names = ("taps", "steps", "generator_kw", "generator_kvar")
    values = np.concatenate([*(getattr(point, name) for name in names), [point.source_pu, 1.0]])
    values[variable] += size
    *arrays, (source_pu, level) = np.split(values, np.cumsum([len(getattr(point, name)) for name in names]))
    changed = dict(zip(names, arrays, strict=True))
    return replace(point, **changed, source_pu=source_pu, load_scale=point.load_scale * level)


@pytest.mark.parametrize("path", [*CIRCUITS, "feeder14"], ids=lambda path: Path(path).parent.name or path)
def test_sensitivities_agree_with_finite_differences(cases, path):
    network = read_network(cases / path)
    point = replace(network.start, steps=np.full(len(network.capacitors), 0.5))
    flow = PowerFlow(network)
    slopes = flow.linearize(flow.solve(point, tolerance_pu=1e-9), np.ones((len(network.loads), 1)), 1e-7)
    # The units of the variables differ, so each gets a nudge that moves the voltages about equally.
    sizes = np.minimum(1e-4 / np.abs(slopes.magnitudes_pu).max(axis=0), 0.4)
    readings = [lambda state: state.magnitudes_pu, lambda state: state.load_kw, lambda state: state.loss_kw]
    for element in (network.sources[0], *network.regulators, *network.capacitors, *network.generators[:1]):
        readings.append(lambda state, name=element.element: state.terminal_power_kva(name))
    for variable, size in enumerate(sizes):
        up, down = (flow.solve(nudged(point, variable, each), tolerance_pu=1e-9) for each in (size, -size))
        for read in readings:
            change = (read(up) - read(down)) / 2
            noise = 1e-6 * np.abs(read(up)).max() + 1e-3 * np.abs(change).max()
            assert read(slopes)[..., variable] * size == pytest.approx(change, abs=noise)


def test_the_quadratic_model_predicts_the_losses_of_a_large_change(cases):
    network = read_network(cases / "feeder14")
    flow = PowerFlow(network)
    point = replace(
        network.start, taps=np.array([8.0]), steps=np.array([3.0, 3]), generator_kw=np.array([900.0])
    )
    slopes = flow.linearize(before := flow.solve(point))
    after = flow.solve(replace(point, steps=np.array([6.0, 6]), generator_kw=np.array([1500.0])))
    change = np.array([0, 3, 3, 600, 0, 0])
    linear = before.loss_kw + slopes.loss_kw @ change
    quadratic = linear + change @ slopes.loss_curvature @ change / 2
    assert abs(quadratic - after.loss_kw) < abs(linear - after.loss_kw) / 4


@pytest.fixture
def one_line(tmp_path):
    """10 ohms of resistance carry at most V^2 / 4R = 1587 kW a phase."""
    settings = "nominal_kv: 13.8\nsource_bus: 1\n"
    return read_network(write_case(tmp_path, settings, [(1, 2, 10, 0, "")], [(2, *[1587] * 3, 0, 0, 0)]))


def test_a_load_near_the_limit_of_the_line_converges_to_the_upper_solution(one_line):
    flow = PowerFlow(one_line)
    solution = flow.solve(at_load_levels(one_line, np.array([0.999])).take(0))
    assert solution.magnitudes_pu[3] == pytest.approx(0.5 + 0.5 * np.sqrt(0.001), abs=1e-6)
    slope = flow.linearize(solution, np.ones((3, 1))).magnitudes_pu[3, -1]
    assert slope == pytest.approx(-0.25 / np.sqrt(0.001), rel=1e-3)


def test_a_load_past_the_limit_is_never_returned_as_a_result(one_line):
    flow, point = PowerFlow(one_line), at_load_levels(one_line, np.array([0.5, 1.01, 0.7, 30]))
    with pytest.raises(NotConvergedError) as raised:
        flow.solve(point)
    assert raised.value.columns.tolist() == [1, 3]
    solution, converged = flow.solve_each(point)
    assert converged.tolist() == [True, False, True, False]
    assert solution.load_kw[0] == pytest.approx([0.5 * 1587, 0.7 * 1587])


def test_a_day_follows_the_shapes_as_opendss_does(tmp_path):
    path = tmp_path / "day.dss"
    path.write_text(f"""Redirect "{VALIDATION / "generators_and_sources" / "circuit.dss"}"
        Disable Storage.battery
        New Loadshape.two npts=2 interval=1 mult=[0.4 0.9] qmult=[0.7 0.5]
        New Loadshape.real npts=3 interval=1 mult=[100 250 50] useactual=yes
        New Loadshape.grid npts=4 interval=1 mult=[1 1.01 0.99 1.02]
        New Load.metered bus1=a kv=12.47 kw=200 pf=0.9 daily=real
        Load.town.daily=two
        PVSystem.field.daily=two
        Vsource.source.daily=grid
        Edit PVSystem.roof pf=1 daily=two
    """)
    network, dss = read_network(path), opendss_snapshot(path)
    day = PowerFlow(network).solve(daily_points(network))
    dss("Set mode=daily stepsize=1h number=1 controlmode=off")
    for hour in range(24):
        dss("Solve")
        assert day.magnitudes_pu[:, hour] == pytest.approx(dss.Circuit.AllBusMagPu(), abs=2e-6)
    assert day.generator_kva[index_of(network.generators, "PVSystem.Field"), 1] == pytest.approx(450 + 120j)
