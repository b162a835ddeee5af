"""Exports as meters, historians and AMI systems write them. The files and the readings are made up."""

from datetime import UTC, datetime, timedelta

import pytest

from support.needs import REPOSITORY

EXPORTS = REPOSITORY / "tests" / "tables" / "exports"
START = datetime(2026, 3, 16, tzinfo=UTC)


def stamp(minutes, seconds=0):
    return f"{START + timedelta(minutes=minutes, seconds=seconds):%Y-%m-%d %H:%M:%S}"


@pytest.fixture
def judge(cli, tmp_path):
    def run(source, *flags):
        """A file of EXPORTS by its name, or the lines of a new one."""
        path = EXPORTS / source if isinstance(source, str) else tmp_path / "v.csv"
        if not isinstance(source, str):
            path.write_text("\n".join(source))
        return cli("conformity", path, "--nominal-v", 220, "--json", *flags)

    return run


def by_meter(outcome):
    return {each["meter"]: each["drc_pct"] for each in outcome.json["meters"]}


@pytest.mark.parametrize(
    ("name", "flags", "drc_pct", "readings", "phases"),
    [
        ("two_meters.csv", [], 100, 3, "v"),
        ("two_meters.csv", ["--meter", "b"], 0, 3, "v"),
        ("long_three_tags.csv", [], 100, 3, "va vb vc"),
        ("long_three_tags.csv", ["--column", "v=value"], 100, 3, "va vb vc"),
        ("long_three_tags.csv", ["--tag", "va=BUS1.VB", "--tag", "vb=BUS1.VC"], 0, 3, "va vb"),
        ("long_three_tags.csv", ["--column", "v=BUS1.VA"], 100, 3, "v"),
        ("apparent_power_va.csv", [], 100, 12, "v"),
        ("apparent_power_va_3ph.csv", [], 0, 12, "va vb vc"),
        ("on_change.csv", [], 100 * 60 / 84, 84, "v"),
        ("on_change.csv", ["--hold", 0], 0, 24, "v"),
        ("ami_15min.csv", [], 100 * 3 / 7, 672, "v"),
        ("date_and_hhmmss.csv", [], 100 * 43 / 144, 144, "v"),
        ("year_first.csv", ["--last-days", 7], 100 / 3, 432, "v"),
        ("pm_then_millis.csv", [], 0, 6, "va"),
        ("zone_abbreviation.csv", [], 0, 6, "v"),
        ("time_per_tag.csv", [], 0, 6, "va vb vc"),
        ("r_row_names.csv", [], 0, 6, "v"),
        ("spring_interval_end.csv", ["--timezone", "America/New_York"], 0, 6, "v"),
    ],
)
def test_an_export_gets_its_right_verdict(judge, name, flags, drc_pct, readings, phases):
    outcome = judge(name, *flags)
    result = outcome.json
    assert (result["drc_pct"], result["readings"]) == (pytest.approx(drc_pct), readings)
    assert (" ".join(result["phases"]), outcome.status) == (phases, int(drc_pct > 0))
    assert result["from"].startswith("2026-03")


def test_a_week_of_quarter_hours_is_seven_days(judge):
    result = judge("ami_15min.csv").json
    weeks = [(week["from"], week["complete"], week["conforms"]) for week in result["weeks"]]
    assert weeks == [("2026-03-16 00:00", True, True), ("2026-03-23 00:00", True, False)]
    assert result["missing"] == 0


def test_a_bad_week_that_lacks_some_readings_still_gives_the_verdict(judge):
    rows = [f"{stamp(15 * n)},{220 if n < 672 else 238}" for n in range(1300) if not 700 < n < 800]
    result = judge(["time,v", *rows]).json
    assert (result["conforms"], result["complete"], result["missing"]) == (False, False, 99)


def test_a_stamp_in_the_hour_that_spring_skips_is_read_with_a_warning(judge):
    outcome = judge("spring_interval_end.csv", "--timezone", "America/New_York")
    assert outcome.json["missing"] == 0
    assert "America/New_York skipped: 1, first on line 5" in outcome.err


LEVELS = {"north": 220, "east": 238, "south": 215}


def long(header, row, offset_s=7):
    rows = [
        row.format(meter=meter, number=9000 + place, time=stamp(10 * n, offset_s * place), v=v + n % 3 / 10)
        for n in range(30)
        for place, (meter, v) in enumerate(LEVELS.items())
    ]
    return [header, *rows]


def wide(header, cell="{v}"):
    return [
        header,
        *(
            ",".join([stamp(10 * n), *(cell.format(v=v, kv=v / 1000) for v in LEVELS.values())])
            for n in range(30)
        ),
    ]


@pytest.mark.parametrize(
    ("lines", "worst"),
    [
        (long("meter,time,v", "{meter},{time},{v}", 0), "east"),
        (long("feeder,Meter No,Read Time,Voltage (V)", "F1,{meter},{time},{v}"), "east"),
        (long("Anlage,time,v", "{meter},{time},{v}"), "east"),
        (long("Anlage,time,v", "{number},{time},{v}", 0), "9001"),
        (long("id,time,v", "{number},{time},{v}"), "9001"),
        (long("meter,time,v", "1.{number},{time},{v}"), "1.9001"),
        (long("name,time,value", "{meter}.V,{time},{v}"), "east"),
        (long("tag,time,value,quality", "{meter},{time},{v},Good"), "east"),
        (long("meter,phase,time,voltage", "{meter},A,{time},{v}"), "east"),
        (long("meter,time,value,uom", "{meter},{time},{v},V\n{meter},{time},221,kWh"), "east"),
        (["meter,time,v", *sorted(long("", "{meter},{time},{v}")[1:])], "east"),
        (wide("time,north,east,south"), "east"),
        (wide("time,M A,M B,M C"), "M B"),
        (wide("time,north_V,north_A,east_V,east_A,south_V,south_A", "{v},230"), "east"),
        (wide("time,north (kV),east (kV),south (kV)", "{kv}"), "east"),
        (
            long("time,north,east,south", "{time},{meter}")[:1]
            + [
                f"{stamp(10 * n, 7 * p)},{',' * p}{v}"
                for n in range(9)
                for p, v in enumerate(LEVELS.values())
            ],
            "east",
        ),
        (
            ["meter,date," + ",".join(f"{hour:02}:00" for hour in range(1, 25))]
            + [f"{meter},2026-03-{day}" + f",{v}" * 24 for meter, v in LEVELS.items() for day in (16, 17)],
            "east",
        ),
    ],
)
def test_meters_are_judged_alone_and_the_worst_comes_first(judge, lines, worst):
    outcome = judge(lines)
    assert list(by_meter(outcome).values()) == [100, 0, 0]
    assert (outcome.json["meter"], outcome.json["missing"], outcome.status) == (worst, 0, 1)
    assert by_meter(judge(lines, "--meter", worst)) == {worst: 100}


def test_a_plain_voltage_beside_fewer_than_three_phases_is_judged_too(judge):
    assert judge(["time,V,V.1,V.2", f"{stamp(0)},238,220,220"]).json["drc_pct"] == 100


def test_numbered_columns_beyond_three_are_meters_and_not_phases(judge):
    outcome = judge(["time,V1,V2,V3,V4,V5", *(f"{stamp(10 * n)},220,220,220,220,238" for n in range(5))])
    assert (outcome.json["meter"], len(outcome.json["meters"])) == ("V5", 5)


@pytest.mark.parametrize("extra", ["Good", "{day}", "{minute}", "{n}"])
def test_another_column_does_not_split_one_meter(judge, extra):
    rows = [
        f"{stamp(10 * n)},{220 + n % 6},{extra.format(day='MTW'[n // 144], minute=n % 6 * 10, n=n)}"
        for n in range(400)
    ]
    assert [each["readings"] for each in judge(["time,v,slot", *rows]).json["meters"]] == [400]


def test_a_meter_that_cannot_be_judged_is_named_and_nothing_passes(judge, cli, tmp_path):
    rows = [f"{stamp(10 * n)},220,127,221" for n in range(5)]
    outcome = judge(["time,good,<b>low</b>,fine", *rows], "--report", tmp_path / "r.html")
    assert (outcome.status, by_meter(outcome)) == (1, {"good": 0, "fine": 0})
    assert "usually 127" in outcome.json["unjudged"]["<b>low</b>"]
    assert "&lt;b&gt;low" in (tmp_path / "r.html").read_text()
    assert "conform: 2 of 3. Not judged: 1" in cli("conformity", tmp_path / "v.csv", "--nominal-v", 220).out


def test_a_thousand_meters_are_judged_in_one_go(judge):
    rows = [f"M{m},{stamp(15 * n, m % 50)},{238 if m == 617 else 220}" for n in range(8) for m in range(1000)]
    result = judge(["meter_id,time,voltage", *rows]).json
    assert (result["meter"], len(result["meters"])) == ("M617", 1000)
    assert sum(each["conforms"] for each in result["meters"]) == 999


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("elapsed_seconds.csv", [], "not the time elapsed"),
        (["time,v", *(f"{40_000 + 600 * n},220" for n in range(9))], [], "implausible"),
        (["time,v", *(f"{45_000 + n},220" for n in range(9))], [], "24 hours apart"),
        (["time,v", "1970-01-01 00:10,220", "1970-01-01 00:20,220"], [], "Was the clock set?"),
        (["time,Spg,A,W,VA", f"{stamp(0)},238,1,205,214"], [], "no column named v"),
        (["time,S (VA),P (W)", f"{stamp(0)},214,205"], [], "no column named v"),
        (["time,kW", f"{stamp(0)},220"], ["--column", "v=kW"], "unit of active power"),
        (["time,v,v", f"{stamp(0)},220,238"], [], "two columns"),
        (
            ["time,v", *(f"{stamp(n, s)},{v}" for n in range(30) for s, v in ((3, 236), (23, 215)))],
            [],
            "several meters",
        ),
        ("two_meters.csv", ["--meter", "C"], "there are: A, B"),
        ("long_three_tags.csv", ["--tag", "va=BUS2"], "no tag is named BUS2; there are: BUS1.VA"),
        ("ami_15min.csv", ["--tag", "va=x"], "use --column"),
        ("ami_15min.csv", ["--hold", "nan"], "takes minutes"),
    ],
)
def test_what_cannot_be_judged_is_refused_with_its_cause(judge, source, flags, message):
    outcome = judge(source, *flags)
    assert outcome.status == 2
    assert message in outcome.json["error"]
