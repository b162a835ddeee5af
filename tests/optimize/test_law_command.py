import csv
import math
import shutil

import pytest
from ruamel.yaml import YAML

from support.law import out_of_band_kwh
from voltvar.site.devices import LawLine

CIRCUIT = """
New Circuit.town bus1=bus basekv=13.8 pu=1 mvasc3=2000 mvasc1=2000
New Loadshape.day npts=4 interval=6 mult=(0.3 0.7 1 0.6)
New Line.near bus1=bus bus2=a length=1 units=km r1=0.5 x1=0.4
New Line.far bus1=bus bus2=b length=30 units=km r1=0.6 x1=0.4
New Load.works bus1=b kv=13.8 kw=300 pf=0.95 daily=day vminpu=0.7
New Transformer.ta buses=(a a1) conns=(delta wye) kvs=(13.8 0.38) kvas=(150 150) xhl=3 %loadloss=1.5
New Transformer.tb buses=(b b1) conns=(delta wye) kvs=(13.8 0.38) kvas=(150 150) xhl=3 %loadloss=1.5
New Line.sa bus1=a1 bus2=a2 length=0.05 units=km r1=0.3 x1=0.1
New Line.sb bus1=b1 bus2=b2 length=0.2 units=km r1=0.3 x1=0.1
New Load.ha bus1=a2 kv=0.38 kw=90 pf=0.95 daily=day vminpu=0.7
New Load.hb bus1=b2 kv=0.38 kw=120 pf=0.95 daily=day vminpu=0.7
Set voltagebases=(13.8 0.38)
CalcVoltageBases
"""


@pytest.fixture
def day8(cases, tmp_path):
    return shutil.copytree(cases / "day8", tmp_path / "day8")


@pytest.fixture
def circuit(tmp_path):
    (path := tmp_path / "town.dss").write_text(CIRCUIT)
    return path


def test_the_default_method_puts_all_of_day8_in_band(cli, day8):
    answer = cli("law", day8, "--json").json
    assert answer["method"] == "direct"
    assert answer["out_of_band_kwh"]["after"] == 0
    assert list(answer["bus_kv"]) == [str(hour) for hour in range(1, 25)]
    assert list(answer["taps_pct"]) == list("12345678")


def test_the_fragment_and_the_compensator_give_the_hourly_voltages(cli, day8):
    answer = cli("law", day8, "--rated-a", 5, "--json").json
    fragment, relay = YAML().load(answer["site_fragment"]), answer["line_drop_compensation"]
    law = LawLine(**fragment["law"])
    assert fragment["rated_a"] == 5
    assert math.hypot(relay["r_v"], relay["x_v"]) == pytest.approx(relay["z_v"])
    for hour, kv in answer["bus_kv"].items():
        loading, percent = answer["current_a"][hour] / 5, kv / 0.138
        assert law.no_load_pct + (law.rated_load_pct - law.no_load_pct) * loading == pytest.approx(
            percent, abs=1e-3
        )
        assert relay["set_point_v"] + relay["z_v"] * loading == pytest.approx(1.2 * percent)
        assert law.min_pct <= percent <= law.max_pct


def test_the_feeder_that_stands_apart_is_named(cli, cases):
    outcome = cli("law", cases / "extremes3", "--method", "extremes", "--json")
    assert outcome.json["unserved_feeders"] == ["3"]
    assert outcome.json["bus_pct"] == pytest.approx({"peak": 107.36, "light": 99.97}, abs=0.005)
    assert "no common law serves feeder 3" in outcome.err


def test_a_feeder_that_only_its_own_law_could_serve_is_named(cli, day8):
    (day8 / "transformers.csv").write_text(
        "transformer,feeder\n" + "".join(f"{n},{'near' if n < 5 else 'far'}\n" for n in range(1, 9))
    )
    answer = cli("law", day8, "--taps", "0", "--json").json
    assert answer["unserved_feeders"]
    for name in answer["unserved_feeders"]:
        assert (
            answer["feeders"][name]["out_of_band_kwh"]["own_law"]
            < answer["feeders"][name]["out_of_band_kwh"]["after"]
        )


def test_a_transformer_of_unknown_impedance_drops_by_its_loading(cli, tmp_path):
    (tmp_path / "case.yaml").write_text(
        "nominal_kv: 10\nsecondary_v: 100\nsecondary: {model: 0, end_drop_pct: 0}\n"
    )
    for name, value in (("p_kw", 40), ("q_kvar", 30), ("primary_kv", 10)):
        (tmp_path / f"{name}.csv").write_text(f"transformer,h1\na,{value}\nb,{value}\n")
    (tmp_path / "transformers.csv").write_text("transformer,kva,tap_pct\nb,100,5\n")
    assert cli("law", tmp_path, "--json").json["mean_centre_v"]["before"] == pytest.approx(
        {"a": 97.5, "b": 103.75}
    )


def test_the_second_season_starts_from_the_first_ones_taps(cli, day8, tmp_path):
    answer = cli("law", day8, "--season", "160%", "--work-list", tmp_path / "work.csv", "--json").json
    moves = answer["second_season"]["work_list"]
    assert moves
    assert all(move["from_pct"] == answer["taps_pct"][move["transformer"]] for move in moves)
    rows = list(csv.DictReader((tmp_path / "work.csv").read_text().splitlines()))
    assert [row["season"] for row in rows] == ["first"] * len(answer["work_list"]) + ["second"] * len(moves)


def test_the_bus_stays_within_its_own_limits(cli, day8):
    for method in ("centre", "extremes", "direct"):
        answer = cli("law", day8, "--method", method, "--bus-limits", 1, 1.04, "--json").json
        assert all(100 <= percent <= 104 + 1e-9 for percent in answer["law_pct"].values())


def test_a_case_saved_by_a_spreadsheet_gives_the_same_answer(cli, cases, day8):
    head, *rows = (day8 / "q_kvar.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    head, rows = f"{head};remarks", [row.replace(";", ",0;", 1) + ";checked" for row in rows]
    (day8 / "q_kvar.csv").write_text(
        "\r\n".join(["Reactive power", head.upper(), *rows[::-1]]), encoding="utf-16"
    )
    assert cli("law", day8, "--json").json == cli("law", cases / "day8", "--json").json


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("q_kvar.csv", "\n8,", "\n9,", "line 9, column transformer: 9 is not in p_kw.csv"),
        ("p_kw.csv", "\n8,", "\n7,", "7 is listed twice"),
        ("primary_kv.csv", "13.69", "13690", "line 3, column h1: must be from"),
        ("q_kvar.csv", "h24", "total", "other hours"),
        ("case.yaml", "model: 1", "model: 9", "no secondary model 9"),
        ("case.yaml", "nominal_kv", "rated_a", "needs nominal_kv"),
    ],
)
def test_a_mistake_in_a_case_is_named(cli, day8, file, old, new, message):
    (day8 / file).write_text((day8 / file).read_text().replace(old, new))
    outcome = cli("law", day8)
    assert outcome.status == 2
    assert message in outcome.err


def test_an_output_never_replaces_an_input(cli, day8):
    before = (day8 / "p_kw.csv").read_bytes()
    assert cli("law", day8, "--work-list", day8 / "p_kw.csv").status == 2
    assert (day8 / "p_kw.csv").read_bytes() == before
    assert [cli("law", day8, "--work-list", day8 / "work.csv").status for _ in range(2)] == [0, 0]


def test_the_report_keeps_a_name_as_text(cli, day8, tmp_path):
    for name in ("p_kw", "q_kvar", "primary_kv"):
        (day8 / f"{name}.csv").write_text(
            (day8 / f"{name}.csv").read_text().replace("\n6,", "\n<img src=x>,")
        )
    assert cli("law", day8, "--report", tmp_path / "law.html").status == 0
    page = (tmp_path / "law.html").read_text()
    assert "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page
    assert page.count("Plotly.newPlot(") >= 3


@pytest.mark.parametrize("method", ["centre", "extremes", "direct"])
def test_opendss_agrees_with_what_is_claimed_for_a_circuit(cli, circuit, method):
    answer = cli("law", circuit, "--method", method, "--json").json
    energy = answer["out_of_band_kwh"]
    assert energy["before"] == pytest.approx(out_of_band_kwh(circuit, "bus"), rel=1e-3)
    assert energy["after"] == pytest.approx(out_of_band_kwh(circuit, "bus", answer), rel=1e-3)
    assert energy["after"] < energy["before"]
    assert (set(answer["taps_pct"]), set(answer["feeders"])) == ({"ta", "tb"}, {"near", "far"})


def test_a_tap_that_the_circuit_already_has_is_not_on_the_work_list(cli, circuit):
    assert [
        (move["transformer"], move["to_pct"]) for move in cli("law", circuit, "--json").json["work_list"]
    ] == [("tb", 5)]
    circuit.write_text(CIRCUIT + "Edit Transformer.tb wdg=1 tap=0.95\n")
    answer = cli("law", circuit, "--json").json
    assert (answer["work_list"], answer["taps_pct"]["tb"]) == ([], 5)


def test_the_bus_follows_the_law_even_where_the_source_has_a_daily_shape(cli, circuit):
    circuit.write_text(
        CIRCUIT + "New Loadshape.grid npts=2 interval=12 mult=(0.98 1.01)\nEdit Vsource.source daily=grid\n"
    )
    answer = cli("law", circuit, "--json").json
    law = answer["law"]
    for hour, percent in answer["law_pct"].items():
        rise = (law["rated_load_pct"] - law["no_load_pct"]) * answer["current_a"][hour] / answer["rated_a"]
        assert percent == pytest.approx(law["no_load_pct"] + rise, abs=0.01)


def test_a_circuit_without_secondaries_or_shapes_gets_stand_ins_and_says_so(cli, shared):
    outcome = cli("law", shared / "circuits/ieee/123Bus/IEEE123Master.dss", "--json")
    energy = outcome.json["out_of_band_kwh"]
    assert outcome.json["bus"] == "150r"
    assert "85 loaded buses have no transformer" in outcome.err
    assert "a typical day is assumed" in outcome.err
    assert energy["after"] <= energy["centre"] < energy["before"]
