import csv
import shutil

import pytest


@pytest.fixture
def case(cases, tmp_path):
    return shutil.copytree(cases / "feeder14", tmp_path / "case")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_feeder136_at_peak_has_the_checked_losses_and_lowest_voltage(cli, cases):
    settings = "sw1=open,sw7=closed,cap1=4,cap2=1,cap3=4,cap4=2,reg1=7"
    result = cli("flow", cases / "feeder136", "--set", settings, "--json").json
    assert [name for name, closed in result["closed"].items() if not closed] == [
        "sw1",
        "sw2",
        "sw3",
        "sw5",
        "sw9",
    ]
    assert result["loss_kw"] == pytest.approx(863.46, abs=0.01)
    assert result["lowest"] == {"node": "61.1", "voltage_pu": pytest.approx(0.93482, abs=5e-6)}


def test_power_balances_and_the_csv_has_every_node(cli, case, tmp_path):
    arguments = ("--load", 50, "--generator", "dg1=700,100", "--csv", tmp_path / "v.csv", "--json")
    result = cli("flow", case, *arguments).json
    assert result["source_kw"] + 700 == pytest.approx(result["load_kw"] + result["loss_kw"], abs=0.01)
    rows = csv.DictReader((tmp_path / "v.csv").read_text().splitlines())
    assert {row["node"]: float(row["voltage_pu"]) for row in rows} == pytest.approx(
        result["voltages_pu"], abs=1e-6
    )


def test_people_get_tables(cli, cases):
    outcome = cli("flow", cases / "feeder136", "--trip")
    assert (outcome.status, "Losses" in outcome.out, "Lowest" in outcome.out) == (0, True, True)


def test_loads_that_are_cut_off_are_named(cli, cases):
    outcome = cli("flow", cases / "feeder42", "--set", "sw7=open", "--json")
    assert outcome.json["voltages_pu"]["10.1"] == 0
    assert "no path to the source" in outcome.err


def test_an_overload_exits_1_with_no_voltages(cli, case):
    outcome = cli("flow", case, "--load", 900, "--json")
    assert (outcome.status, list(outcome.json)) == (1, ["error"])


def test_a_case_saved_by_a_spreadsheet_gives_the_same_result(cli, case):
    expected = cli("flow", case, "--json").json["voltages_pu"]
    for name in ("lines.csv", "loads.csv"):
        text = (case / name).read_text().replace(",", ";").replace(".", ",").upper()
        (case / name).unlink()
        (case / name.capitalize()).write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert cli("flow", case / "case.yaml", "--json").json["voltages_pu"] == expected


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.yaml", "bus: 9", "bus: 99", "line 12, capacitors[1] (cap2).bus: no line reaches bus 99"),
        ("case.yaml", "id: cap2", "id: cap1", "cap1 is used twice"),
        ("case.yaml", "to_bus: 7", "to_bus: 9", "there is no line between buses 6 and 9"),
        ("case.yaml", "[0.93, 1.05]", "[93, 105]", "in per unit"),
        ("case.yaml", "move_cost", "move_cots", "did you mean move_cost?"),
        ("lines.csv", "0.6409", "-0.6409", "line 3, column r_ohm: must not be negative"),
        ("lines.csv", "7,12,", "77,12,", "joins these buses to the source: 12, 13, 77"),
        ("lines.csv", "8,14,", "8,7,", "already a line between"),
        ("loads.csv", "\n14,", "\n15,", "line 15, column bus: no line reaches bus 15"),
        ("loads.csv", "4.5", "lots", "line 3, column p_a_kw"),
    ],
)
def test_a_mistake_in_a_case_is_named(cli, case, file, old, new, message):
    edit(case / file, old, new)
    outcome = cli("flow", case)
    assert outcome.status == 2
    assert file in outcome.err
    assert message in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "reg1=17"), "from -16 to 16"),
        (("--set", "reg9=1"), "the devices are reg1, cap1, cap2"),
        (("--set", "reg1"), "ID=WHOLE_NUMBER"),
        (("--generator", "dg1=9000"), "past its 2500 kVA"),
        (("--load", "nan"), "--load"),
    ],
)
def test_a_bad_argument_is_named(cli, case, arguments, message):
    outcome = cli("flow", case, *arguments)
    assert outcome.status == 2
    assert message in outcome.err


def test_an_input_is_never_overwritten(cli, case):
    before = (case / "lines.csv").read_bytes()
    assert cli("flow", case, "--csv", case / "lines.csv").status == 2
    assert (case / "lines.csv").read_bytes() == before
