import shutil

import numpy as np
import pytest

from support.needs import REPOSITORY
from support.protection import enumerated_optimum, literal_figures, random_feeder, random_study, unshared
from voltvar.studies.protection.evaluate import EFFECTS, Evaluator
from voltvar.studies.protection.feeder import BREAKER, SWITCH, ProtectedBranch, ProtectedFeeder, Tie
from voltvar.studies.protection.search import SearchEffort, colony
from voltvar.studies.protection.settings import PUBLISHED

EXAMPLE = REPOSITORY / "config" / "examples" / "protect134"
CIRCUIT = """
New Circuit.five bus1=b0 basekv=13.8
New Line.l1 bus1=b0 bus2=b1 length=2 units=km
New Line.sw bus1=b1 bus2=b1s switch=yes
New Line.l2 bus1=b1s bus2=b2 length=3000 units=m
New Line.l3 bus1=b2 bus2=b3 length=1 units=km
New Line.l4 bus1=b1 bus2=b4 length=2 units=km
New Line.l5 bus1=b2 bus2=b5 length=1 units=km
New Line.tie bus1=b3 bus2=elsewhere switch=yes
New Transformer.t buses=(b5 low) kvs=(13.8 0.38) kvas=(150 150)
New Line.service bus1=low bus2=house length=0.1 units=km
New Load.a bus1=b1 kv=13.8 kw=200 numcust=100
New Load.b bus1=b2 kv=13.8 kw=100 numcust=5
New Load.c bus1=b3 kv=13.8 kw=300 numcust=1
New Load.d bus1=b4 kv=13.8 kw=50 numcust=25
New Load.e bus1=house kv=0.38 kw=80 numcust=40
New Recloser.r monitoredobj=Line.l3 phasetrip=400 groundtrip=200
New Fuse.f4 monitoredobj=Line.l4 ratedcurrent=100
New Fuse.f5 monitoredobj=Line.l5 ratedcurrent=100
Open Line.tie 1
"""


@pytest.fixture
def protect5(cases, tmp_path):
    return shutil.copytree(cases / "protect5", tmp_path / "case")


def change(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_protect5_has_the_three_costs_that_were_worked_out_for_it(cli, protect5):
    answer = cli("protect", protect5, "--evaluate", "--json").json
    expected = {"permanent": 6247.746, "temporary": 4813.76, "equipment": 29730, "total": 40791.506}
    assert answer["cost"] == pytest.approx(expected, abs=1e-6)
    assert [device["device"] for device in answer["devices"]] == [
        "breaker",
        "switch",
        "recloser",
        "fuse",
        "fuse",
    ]
    assert answer["fault_matrix"]["sections"] == ["0-1", "1-2", "2-3", "2-5", "1-4"]
    assert answer["fault_matrix"]["effects"][1] == ["switched", "repair", "tie", "repair", "switched"]


@pytest.mark.parametrize("seed", range(25))
def test_the_figures_are_those_of_following_every_fault_to_every_bus(seed):
    feeder = unshared(random_feeder(seed, 14))
    layout = np.int8([BREAKER, *np.random.default_rng(seed).choice(4, 13, p=[0.4, 0.3, 0.15, 0.15])])
    figures = np.delete(Evaluator(feeder, PUBLISHED).figures(layout)[:-1], 2)
    assert figures == pytest.approx(literal_figures(feeder, PUBLISHED, layout))


def after_a_fault_at_the_head(*ties):
    arms = [ProtectedBranch("1", bus, 1, SWITCH, (kw, 0, 0), 1) for bus, kw in (("a", 200), ("b", 300))]
    feeder = ProtectedFeeder((ProtectedBranch("0", "1", 1, BREAKER), *arms), ties)
    return [EFFECTS[effect] for effect in Evaluator(feeder, PUBLISHED).effects(feeder.layout)[1][0, 1:]]


def test_ties_to_one_neighbour_share_its_spare_capacity():
    assert after_a_fault_at_the_head(Tie("a", 400), Tie("b", 400)) == ["tie", "tie"]
    assert after_a_fault_at_the_head(Tie("a", 400, "east"), Tie("b", 400, "east")) == ["repair", "tie"]
    assert after_a_fault_at_the_head(Tie("a", 500, "east"), Tie("b", 500, "east")) == ["tie", "tie"]
    assert after_a_fault_at_the_head(Tie("a", 100, "east"), Tie("b", 900, "east")) == ["repair", "tie"]


def test_a_tie_back_into_the_dead_part_of_the_feeder_restores_nothing():
    assert after_a_fault_at_the_head(Tie("a", 999, far_bus="b")) == ["repair", "repair"]


def test_moving_a_device_costs_its_removal_and_its_installation(cli, protect5, tmp_path):
    (layout := tmp_path / "layout.csv").write_text(
        "from_bus,to_bus,device\n1,2,recloser\n3,2,switch\n1,4,fuse\n"
    )
    change(protect5 / "case.yaml", "factor: 1", "factor: 0.5")
    answer = cli("protect", protect5, "--layout", layout, "--json").json
    assert answer["cost"]["equipment"] == 0.5 * (25000 + 2730 + 1000 + 2 * 1000 + 2 * 300 + 100)
    assert [(each["to_bus"], each["change"]) for each in answer["removed"]] == [("5", "remove fuse")]


def test_every_broken_rule_is_named(cli, protect5):
    change(protect5 / "branches.csv", "switch", "fuse")
    change(protect5 / "buses.csv", "tie_spare_kw", "tie_spare_kw,priority")
    change(protect5 / "buses.csv", "25,", "25,,yes")
    change(
        protect5 / "case.yaml", "hours:", "constraints: {max_in_series: {fuse: 1}, max_saidi_h: 0.1}\nhours:"
    )
    found = " | ".join(cli("protect", protect5, "--evaluate", "--budget", 100, "--json").json["violations"])
    for text in (
        "1-2 is between",
        "1-4 is between",
        "2-3 is behind a fuse",
        "2-5 makes more than 1",
        "budget",
        "max_saidi_h",
    ):
        assert text in found


@pytest.mark.parametrize("seed", range(20))
def test_the_search_finds_the_exact_optimum_of_a_small_feeder(seed):
    evaluator = random_study(seed, 8)
    front = colony(evaluator, SearchEffort(iterations=40))
    assert front[0].total_cost == pytest.approx(enumerated_optimum(evaluator), rel=1e-12)
    assert not any(evaluator.violations(each.layout) for each in front)
    assert (np.diff([each.total_cost for each in front]) > 0).all()
    assert (np.diff([each.saidi_h for each in front]) < 0).all()


def test_the_example_is_no_worse_than_the_rivals_and_its_layout_reads_back(cli, tmp_path):
    outputs = ("-o", tmp_path / "layout.csv", "--report", tmp_path / "report.html")
    answer = cli("protect", EXAMPLE, "--iterations", 30, *outputs, "--json").json
    for method in ("published", "greedy"):
        assert (
            answer["cost"]["total"]
            <= cli("protect", EXAMPLE, "--method", method, "--json").json["cost"]["total"]
        )
    assert (
        cli("protect", EXAMPLE, "--layout", tmp_path / "layout.csv", "--json").json["cost"] == answer["cost"]
    )
    assert cli("protect", EXAMPLE, "--iterations", 30, "--json").json == answer
    assert "Cost against reliability" in (tmp_path / "report.html").read_text()


def test_a_cheaper_layout_with_worse_service_is_flagged_and_can_be_forbidden(cli, protect5):
    assert "--no-worse" in cli("protect", protect5, "--iterations", 5).err
    answer = cli("protect", protect5, "--no-worse", "--iterations", 5, "--json").json
    assert all(answer[index] <= answer["present"][index] + 1e-9 for index in ("saifi", "saidi_h", "maifi"))


def test_a_fixed_device_stays(cli, protect5):
    change(protect5 / "branches.csv", "device", "device,fixed")
    change(protect5 / "branches.csv", "recloser", "recloser,yes")
    devices = cli("protect", protect5, "--iterations", 5, "--json").json["devices"]
    assert ("3", "recloser") in [(each["to_bus"], each["device"]) for each in devices]


def test_ceilings_that_nothing_meets_are_reported_with_the_nearest_figure(cli, protect5):
    outcome = cli("protect", protect5, "--max-saifi", 0.01, "--iterations", 5)
    assert outcome.status == 1
    assert "max_saifi is 0.01, and the layout has" in outcome.err


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("branches.csv", "2,5,1,fuse", "2,5,1,fuse\n4,5,1,", "closes a loop"),
        ("branches.csv", "2,5,1,fuse", "2,5,1,fuse\n8,9,1,", "line 7, column from_bus: has no path"),
        ("branches.csv", "switch", "relay", "line 3, column device"),
        ("branches.csv", "breaker", "fuse", "needs a breaker"),
        ("buses.csv", "5,80", "6,80", "line 6, column bus: is on no branch"),
        ("buses.csv", "200", "-200", "must not be negative"),
        ("case.yaml", "repair: 4", "repair: 1", "cannot take longer"),
    ],
)
def test_a_mistake_in_a_case_is_named(cli, protect5, file, old, new, message):
    change(protect5 / file, old, new)
    outcome = cli("protect", protect5, "--evaluate")
    assert outcome.status == 2
    assert message in outcome.err


def test_a_circuit_gives_the_figures_of_the_same_feeder_as_a_case(cli, protect5, tmp_path):
    (circuit := tmp_path / "five.dss").write_text(CIRCUIT)
    (settings := tmp_path / "costs.yaml").write_text(
        (protect5 / "case.yaml").read_text() + "circuit: {ties: {tie: 400}}\n"
    )
    case = cli("protect", protect5, "--evaluate", "--json").json
    answer = cli("protect", circuit, "--settings", settings, "--evaluate", "--json").json
    for key in ("saifi", "saidi_h", "maifi", "energy_not_supplied_kwh"):
        assert answer[key] == pytest.approx(case[key])
    assert answer["cost"]["equipment"] == case["cost"]["equipment"]


def test_load_behind_a_recloser_that_trips_in_the_snapshot_is_not_lost_in_silence(cli, tmp_path):
    (circuit := tmp_path / "five.dss").write_text(CIRCUIT.replace("phasetrip=400", "phasetrip=1"))
    assert "1 loads are left out" in cli("protect", circuit, "--evaluate").err


def test_the_primary_of_ieee_8500_is_searched(cli, shared):
    answer = cli("protect", shared / "circuits/ieee/8500-Node/Master.dss", "--iterations", 2, "--json").json
    assert answer["cost"]["total"] < answer["present"]["cost"]["total"] / 2
    assert answer["violations"] == []
