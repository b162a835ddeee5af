import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from voltvar.grid.circuit import solve_snapshot
from voltvar.grid.opendss import compile_circuit
from voltvar.studies.allocation.case import read_meshed_case
from voltvar.studies.allocation.matpower import read_matpower
from voltvar.studies.allocation.meshed import solve_meshed

PER_UNIT = """function mpc = three
%% a comment with a quote ' and a ; in it
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
    2 1 2   1   0 0 1 1 0 10 1 1.1 0.9;  % a load
    7 1 3   1.5 0 0 1 1 0 10 1 1.1 0.9
];
mpc.gen = [1, 0, 0, Inf, -Inf, 1, 100, 1, 10, 0];
mpc.branch = [
    1 2 0.05 0.1 0 0 0 0 0 0 1 -360 360;
    2 7 0.08 0.1 0 0 0 0 0 0 1 -360 360;
    1 7 0.01 0.1 0 0 0 0 0 0 0 -360 360;
];
mpc.bus_name = {'one; 50%'; 'two'; 'seven'};
"""
IN_OHMS_AND_KW = (
    PER_UNIT.replace("2   1   0", "2000 1000 0")
    .replace("3   1.5", "3000 1500")
    .replace("0.05 0.1", "0.5 1")
    .replace("0.08 0.1", "0.8 1")
    + """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV, ZONE, VMAX, VMIN, LAM_P, LAM_Q, MU_VMAX, MU_VMIN] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) ./ 1e3;
"""
)


def voltages_with(network, answer):
    added = np.array([answer["q_pu"].get(bus, 0) for bus in network.buses])
    return abs(solve_meshed(replace(network, load_pu=network.load_pu - 1j * added)).voltage_pu)[
        ~network.regulated
    ]


def in_band(voltages, low=0.95, high=1.05):
    return low - 1e-5 <= min(voltages) and max(voltages) <= high + 1e-5


def written(tmp_path, text):
    (path := tmp_path / "case.m").write_text(text)
    return path


def from_pandapower(folder, name, *q_limits):
    """One of pandapower's cases as a MATPOWER file, and its own voltages under each choice of Q limits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pandapower
        import pandapower.networks
        from pandapower.converter.pypower import to_ppc

        net, voltages = getattr(pandapower.networks, name)(), {}
        for limits in q_limits:
            pandapower.runpp(net, numba=False, tolerance_mva=1e-9, enforce_q_lims=limits, trafo_model="pi")
            voltages[limits] = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
        case = to_ppc(net, init="flat", trafo_model="pi")
    lines = [f"mpc.baseMVA = {case['baseMVA']};"]
    for part, width in (("bus", 13), ("gen", 10), ("branch", 13)):
        table = np.nan_to_num(case[part].real[:, :width]) + (
            np.arange(width) < (2 if part == "branch" else 1)
        )
        lines += [f"mpc.{part} = [", *(" ".join(map(repr, row)) + ";" for row in table.tolist()), "];"]
    return written(folder, "\n".join(lines)), voltages


@pytest.fixture(scope="module")
def case118(tmp_path_factory):
    return from_pandapower(tmp_path_factory.mktemp("case118"), "case118", False, True)


@pytest.mark.parametrize("solver", ["simplex", "interior-point"])
@pytest.mark.parametrize(("name", "total", "rounds"), [("wardhale6", 0.9345, 3), ("ieee14x4", 3.7839, 5)])
def test_incremental_reproduces_the_published_tables(cli, cases, name, total, rounds, solver):
    answer = cli("allocate", cases / name, "--method", "incremental", "--solver", solver, "--json").json
    _, before, after, added = np.genfromtxt(cases / name / "published.csv", delimiter=",", skip_header=1).T
    assert list(answer["voltages_before_pu"].values()) == pytest.approx(before, abs=1e-4)
    assert list(answer["voltages_pu"].values()) == pytest.approx(after, abs=1e-4)
    assert list(answer["q_pu"].values()) == pytest.approx(added[~np.isnan(added)], abs=1e-4)
    assert (answer["total_pu"], answer["rounds"]) == (pytest.approx(total, abs=1e-4), rounds)


def test_incremental_on_the_printed_data_of_the_30_bus_case(cli, cases):
    answer = cli("allocate", cases / "ieee30x2_5", "--method", "incremental", "--json").json
    assert (answer["total_pu"], answer["rounds"]) == (pytest.approx(0.6413, abs=1e-4), 6)


@pytest.mark.parametrize(
    ("name", "total"), [("wardhale6", 0.8903), ("ieee14x4", 2.9432), ("ieee30x2_5", 0.5977)]
)
def test_the_default_reaches_the_true_minimum(cli, cases, name, total):
    answer = cli("allocate", cases / name, "--json").json
    assert answer["total_pu"] == pytest.approx(total, abs=1e-4)
    assert in_band(voltages_with(read_meshed_case(cases / name), answer))


def test_a_minimum_between_the_vertices_is_the_one_that_a_general_optimiser_finds(cli, cases):
    network, buses = read_meshed_case(cases / "ieee14x4"), ["4", "5", "9", "10", "14"]

    def room(q_pu):
        voltages = voltages_with(network, {"q_pu": dict(zip(buses, q_pu, strict=True))})
        return voltages - 0.8

    peer = minimize(
        np.sum, np.full(5, 0.2), bounds=[(0, None)] * 5, constraints={"type": "ineq", "fun": room}, tol=1e-9
    )
    answer = cli(
        "allocate", cases / "ieee14x4", "--candidates", ",".join(buses), "--limits", 0.8, 1.1, "--json"
    ).json
    assert answer["total_pu"] == pytest.approx(peer.fun, abs=1e-4)
    assert list(answer["q_pu"]) == buses


@pytest.mark.parametrize("limits", [False, True])
def test_newton_agrees_with_pandapower_on_118_buses(case118, limits):
    path, voltages = case118
    assert abs(solve_meshed(read_matpower(path), q_limits=limits).voltage_pu - voltages[limits]).max() < 1e-6


def test_generator_limits_change_what_must_be_added(cli, case118):
    free, limited = (
        cli("allocate", case118[0], "--load", 120, *flag, "--json").json for flag in ([], ["--q-limits"])
    )
    assert 0 < free["total_pu"] < limited["total_pu"]


def test_a_network_that_collapses_only_under_generator_limits_needs_little_more(cli, tmp_path):
    path, _ = from_pandapower(tmp_path, "case300")
    free, limited = (
        cli("allocate", path, "--reactors", *flag, "--json").json for flag in ([], ["--q-limits"])
    )
    assert limited["voltages_before_pu"] is None
    assert in_band([limited["voltages_pu"][bus] for bus in limited["q_pu"]])
    assert free["total_pu"] < limited["total_pu"] < 1.5 * free["total_pu"]


def test_whole_banks_are_the_fewest_that_will_do(cli, cases):
    network = read_meshed_case(cases / "wardhale6")
    answer = cli("allocate", cases / "wardhale6", "--bank-pu", 0.2, "--json").json
    assert in_band(voltages_with(network, answer))
    assert {bus: 0.2 * count for bus, count in answer["banks"].items()} == pytest.approx(
        {bus: q_pu for bus, q_pu in answer["q_pu"].items() if q_pu}
    )
    assert sum(answer["banks"].values()) == np.ceil(0.8903 / 0.2)


def test_overvoltage_needs_reactors_and_the_message_says_so(cli, cases):
    light = ("allocate", cases / "wardhale6", "--load", 10, "--limits", 0.9, 1.02, "--json")
    refused = cli(*light)
    assert refused.status == 1
    assert "--reactors" in refused.err
    answer, network = cli(*light, "--reactors").json, read_meshed_case(cases / "wardhale6")
    assert min(answer["q_pu"].values()) < 0
    assert in_band(voltages_with(replace(network, load_pu=network.load_pu / 10), answer), 0.9, 1.02)


@pytest.mark.parametrize("method", ["minimum", "incremental"])
def test_a_network_with_no_solution_gets_a_message_that_says_so(cli, cases, method):
    outcome = cli("allocate", cases / "wardhale6", "--load", 500, "--method", method)
    assert outcome.status == 1
    assert "no power flow solution" in outcome.err


def test_a_collapsed_network_is_rescued_where_reactive_power_can_do_it(cli, cases):
    answer = cli("allocate", cases / "wardhale6", "--load", 130, "--json").json
    assert answer["voltages_before_pu"] is None
    assert in_band([answer["voltages_pu"][bus] for bus in "3456"])


def test_ohms_and_kw_that_trailing_statements_convert_are_read_rightly(cli, tmp_path):
    plain, converted = (
        cli("allocate", written(tmp_path, text), "--json").json for text in (PER_UNIT, IN_OHMS_AND_KW)
    )
    assert plain["total_pu"] > 0
    assert converted["voltages_before_pu"] == pytest.approx(plain["voltages_before_pu"], abs=1e-9)
    assert converted["q_kvar"] == pytest.approx({"7": 10_000 * plain["total_pu"]})


def test_a_power_factor_that_trailing_statements_apply_is_read_rightly(tmp_path):
    statements = (
        "pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    )
    assert read_matpower(written(tmp_path, PER_UNIT + statements)).load_pu == pytest.approx(
        [0, 0.16 + 0.12j, 0.24 + 0.18j]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PER_UNIT + "mpc = scale_load(2, mpc);", "line 17: cannot follow `mpc = scale_load(2, mpc)`"),
        (PER_UNIT + "if x\nmpc.bus(1, PD) = 0;\nend", "line 17: cannot follow `if x`"),
        (PER_UNIT + "mpc.bus(:, PD) = mpc.bus(:, PD) / 0;", "line 17: cannot follow"),
        (PER_UNIT + "mpc.bus(0, PD) = 1;", "line 17: cannot follow"),
        (PER_UNIT.replace("2 7 0.08", "2 8 0.08"), "row 2 of branch names a bus that is not in bus"),
        (PER_UNIT.replace("1.5", "1,5"), "row 3 of bus has 14 values"),
        (PER_UNIT.replace("1 3 0", "1 2 0"), "no reference bus"),
        ("x = 1;", "is not a MATPOWER case"),
    ],
)
def test_a_matpower_file_that_cannot_be_followed_is_refused_by_name(cli, tmp_path, text, message):
    outcome = cli("allocate", written(tmp_path, text))
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("buses.csv", "slack", "PV", "no bus has the type slack"),
        ("buses.csv", "PV,1.100", "PV,", "line 3, column v_pu"),
        ("buses.csv", "\n6,", "\n9,PQ,,0,0,0,0,0\n6,", "line 7, column bus: no branch joins it"),
        ("branches.csv", "0.0,0.3", "0,0", "line 5, column x_pu"),
    ],
)
def test_a_mistake_in_a_case_is_named(cli, cases, tmp_path, file, old, new, message):
    folder = shutil.copytree(cases / "wardhale6", tmp_path / "case")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    outcome = cli("allocate", folder)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_feeders_own_devices_are_used_before_anything_is_added(cli, cases):
    moved, held = (
        cli("allocate", cases / "feeder14", "--load", 160, *flag, "--json").json
        for flag in ([], ["--hold-devices"])
    )
    assert 0 < moved["total_pu"] < held["total_pu"]
    assert in_band(moved["voltages_pu"].values(), 0.93)
    assert cli("allocate", cases / "feeder14", "--json").json["total_pu"] == 0


def test_opendss_confirms_an_allocation_on_a_circuit(cli, shared, tmp_path):
    path = shared / "circuits/ieee/34Bus/ieee34Mod1.dss"
    answer = cli("allocate", path, "--reactors", "--report", tmp_path / "report.html", "--json").json
    dss = compile_circuit(path).dss
    solve_snapshot(dss)
    for bus, kvar in answer["q_kvar"].items():
        dss.Circuit.SetActiveBus(bus)
        nodes, kv = dss.Bus.Nodes(), dss.Bus.kVBase()
        for node in nodes:
            dss(
                f"New Load.n{bus}_{node} bus1={bus}.{node} phases=1 kv={kv} kw=0 "
                f"kvar={-kvar / len(nodes)} vminpu=0.5 vmaxpu=2"
            )
    dss("Set controlmode=off tolerance=1e-8\nSolve")
    voltages = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert answer["total_pu"] > 0
    assert voltages == pytest.approx(answer["voltages_pu"], abs=1e-4)
    dss.Circuit.SetActiveBus("890")  # its load is in delta
    a, b, c = (complex(*dss.Bus.Voltages()[first : first + 2]) for first in (0, 2, 4))
    assert min(abs(a - b), abs(b - c), abs(c - a)) / 4160 == pytest.approx(0.95, abs=1e-4)
    assert "What to add" in (tmp_path / "report.html").read_text()
