import csv
import shutil

import numpy as np
import pytest

from voltvar.grid.opendss import compile_circuit

SOLAR = """New Circuit.solar basekv=12.47 bus1=source mvasc3=300 mvasc1=280
New Transformer.reg buses=[source head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=120 ptratio=60
New Line.near bus1=head bus2=town r1=0.4 x1=0.4 r0=0.8 x0=1.1 length=2 units=km
New Line.far bus1=town bus2=farm r1=0.9 x1=0.3 r0=1.3 x0=1.1 length=6 units=km
New Capacitor.bank bus1=town kv=12.47 numsteps=2 kvar=600
New Loadshape.people npts=4 interval=6 mult=[0.4 0.7 1 0.8]
New Loadshape.sun npts=4 interval=6 mult=[0 1 0.5 0]
New Load.town bus1=town kv=12.47 kw=2500 pf=0.9 model=4 daily=people
New Load.farm bus1=farm.1 phases=1 kv=7.2 kw=80 pf=0.9 daily=people
New PVSystem.field bus1=farm kv=12.47 kva={kva} pmpp={kw} daily=sun
Set voltagebases=[12.47]
Calcv
"""


def solar(folder, kw):
    path = folder / "solar.dss"
    path.write_text(SOLAR.format(kw=kw, kva=1.1 * kw))
    return path


def replay(path, periods):
    """Run a plan in OpenDSS, and yield the losses and the voltages of both states for each hour."""
    dss = compile_circuit(path).dss
    dss("Set mode=daily stepsize=1h number=1 controlmode=off tolerance=1e-8 maxiterations=100")
    for period in periods:
        closed, unit = period["modules"]["bank"], period["generators"]["field"]
        dss(f"Edit Transformer.reg wdg=2 tap={1 + 0.00625 * period['taps']['reg']}")
        dss(f"Edit Capacitor.bank states=[{int(closed > 0)} {int(closed > 1)}]")
        dss(f"Edit PVSystem.field kvar={unit['q_kvar']} %pmpp={100 * unit['p_kw'] / dss.PVsystems.Pmpp()}")
        # OpenDSS takes the point nearest in time, so each hour is run at the end of its shape's interval.
        hour = -(-period["hour"] // 6) * 6 - 1
        dss(f"Enable PVSystem.field\nSolve hour={hour}")
        loss_kw, normal = dss.Circuit.Losses()[0] / 1e3, dss.Circuit.AllBusMagPu()
        dss(f"Disable PVSystem.field\nSolve hour={hour}")
        yield loss_kw, np.array([normal, dss.Circuit.AllBusMagPu()])
        dss("Enable PVSystem.field")


@pytest.mark.parametrize(("kw", "curtails"), [(1500, False), (6000, True)])
def test_a_circuit_s_plan_holds_in_opendss_and_curtails_only_when_it_must(cli, tmp_path, kw, curtails):
    path = solar(tmp_path, kw)
    outcome = cli("plan", path, "--json")
    periods = outcome.json["periods"]
    assert (outcome.status, len(periods), outcome.json["curtailed_kwh"] > 0.1) == (0, 24, curtails)
    for period, (loss_kw, voltages) in zip(periods, replay(path, periods), strict=True):
        assert loss_kw == pytest.approx(period["normal"]["loss_kw"], rel=1e-4)
        assert voltages.min() >= 0.95 - 1e-5
        assert voltages.max() <= 1.05 + 1e-5
    if curtails:
        noon = periods[8]
        assert noon["generators"]["field"]["q_kvar"] < -1000
        assert min(noon[state]["lowest_pu"] for state in ("normal", "tripped")) < 0.95 + 0.00625


def test_the_energy_objective_lowers_the_voltage_and_the_energy(cli, tmp_path):
    path = solar(tmp_path, 500)
    losses, energy = (cli("plan", path, "--objective", aim, "--json").json for aim in ("losses", "energy"))
    assert energy["energy_kwh"] < losses["energy_kwh"]
    assert losses["loss_kwh"] <= energy["loss_kwh"]
    assert min(period["tripped"]["lowest_pu"] for period in energy["periods"]) < 0.955


def test_a_public_circuit_without_shapes_gets_the_default_day(cli, shared):
    outcome = cli("plan", shared / "circuits/ieee/13Bus/IEEE13Nodeckt.dss", "--start-as-is", "--json")
    assert (outcome.status, len(outcome.json["periods"])) == (0, 24)
    assert outcome.json["periods"][0]["taps"].keys() == {"reg1", "reg2", "reg3"}
    assert "default" in outcome.err


def test_json_has_the_public_keys(cli, cases):
    result = cli("plan", cases / "feeder14", "--load", 50, "--certify", "--json").json
    (period,) = result["periods"]
    assert (period["taps"], period["modules"], period["closed"]) == ({"reg1": 8}, {"cap1": 2, "cap2": 5}, {})
    assert period["generators"]["dg1"].keys() == {"p_kw", "q_kvar"}
    assert (result["moves"], round(result["loss_cost"], 4)) == (0, 2.3988)
    assert 0 <= result["gap_pct"] < 1


def test_broken_limits_exit_1_with_the_plan_the_buses_and_the_hours(cli, cases):
    outcome = cli("plan", cases / "feeder14", "--min-pu", 0.965, "--json")
    assert (outcome.status, outcome.json["feasible"], len(outcome.json["periods"])) == (1, False, 24)
    worst = outcome.json["violations"][0]
    assert (worst["hour"], worst["state"], worst["kind"]) == (14, "tripped", "low voltage")
    assert f"at {worst['where']}" in outcome.err
    assert "in hours " in outcome.err
    assert "voltvar allocate" in outcome.err


def test_flags_set_the_start_the_move_limits_and_the_day(cli, cases, tmp_path):
    day = tmp_path / "day.csv"
    day.write_text("hour,percent_of_peak\n12,40\n24,100\n")
    arguments = ("--day", day, "--start", "cap1=0", "--max-moves", 30, "--max-moves", "cap1=1", "--json")
    result = cli("plan", cases / "feeder14", *arguments).json
    assert [period["modules"]["cap1"] for period in result["periods"]] == [1, 1]
    assert result["loss_kwh"] == pytest.approx(12 * sum(p["normal"]["loss_kw"] for p in result["periods"]))


def test_tables_csv_and_report_agree_and_keep_users_text_as_text(cli, cases, tmp_path):
    case = shutil.copytree(cases / "feeder14", tmp_path / "case")
    (case / "case.yaml").write_text((case / "case.yaml").read_text().replace("id: cap1", "id: '<img src=x>'"))
    for _ in range(2):
        outcome = cli("plan", case, "--csv", case / "plan.csv", "--report", case / "plan.html")
        assert outcome.status == 0
    rows = list(csv.DictReader((case / "plan.csv").read_text().splitlines()))
    loss_kwh, page = sum(float(row["loss_kw"]) for row in rows), (case / "plan.html").read_text()
    assert (len(rows), rows[13]["modules_<img src=x>"]) == (24, "6")
    assert f"{loss_kwh:,.1f}" in outcome.out
    assert f"{loss_kwh:,.1f}" in page
    assert "Every generator tripped" in page
    assert "<img src=x>" not in page
    assert "<script src" not in page.partition("</head>")[2]
    assert cli("plan", case, "--csv", case / "day.csv").status == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--states", 3), "--states"),
        (("--min-pu", 1.06), "not below the highest"),
        (("--max-moves", "-1"), "--max-moves"),
        (("--start", "cap1=7"), "from 0 to 6"),
        (("--load", 50, "--day", "day.csv"), "cannot go with it"),
        (("--report", "/no/such/folder/plan.html"), "folder does not exist"),
    ],
)
def test_a_bad_argument_is_named(cli, cases, arguments, message):
    outcome = cli("plan", cases / "feeder14", *arguments)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_circuit_cannot_be_certified(cli, tmp_path):
    outcome = cli("plan", solar(tmp_path, 500), "--certify")
    assert (outcome.status, "need a case folder" in outcome.err) == (2, True)
