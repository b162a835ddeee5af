"""The circuit's own controls: those that `init` takes over, and those that go on as they would."""

import pytest

from voltvar._api.simulate import simulate
from voltvar.site.load import load_site
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site, site_text
from voltvar_sim.day import Day

BANK = "New Capacitor.c bus1=b2 kv=12.47 kvar=900\nNew CapControl.c capacitor=c element=line.b terminal=1 "
VOLT_VAR = (
    "New PVSystem.pv bus1=b2 kv=12.47 kva=2000 pmpp=1500\n"
    "New XYCurve.vv npts=4 xarray=[0.5 0.98 1.02 1.5] yarray=[0.4 0.4 -0.4 -0.4]\n"
    "New InvControl.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.2"
)
PEAK_SHAVING = (
    "New Storage.s bus1=b2 kv=12.47 kwrated=600 kva=600 kwhrated=3000\n"
    "New StorageController.s element=line.a terminal=1 modedischarge=peakshave kwtarget=4300 modecharge=time "
    "timechargetrigger=2"
)


def generated(circuit):
    return generate_site(circuit, "test", str(circuit))


@pytest.mark.parametrize(
    ("settings", "expected", "told"),
    [
        ("ptphase=2", {"sensed_phase": 2}, None),
        ("ptphase=max", {"sensed_phase": "max"}, None),
        ("bus=sub.1", {"law": {"no_load_pct": 103.34, "rated_load_pct": 103.34}}, None),
        ("vlimit=125", {"law": {"no_load_pct": 103.34, "rated_load_pct": 103.34, "max_pct": 104.17}}, None),
        (
            "reversible=yes revneutral=yes revthreshold=50",
            {"reverse_flow": "neutral", "reverse_threshold_kw": 50},
            None,
        ),
        (
            "cogen=yes revvreg=122 revband=2",
            {"reverse_law": {"no_load_pct": 101.67, "rated_load_pct": 101.67}},
            None,
        ),
        ("reversible=yes", {"reverse_flow": "idle"}, "revvreg"),
        ("bus=b2", {}, "remote bus b2"),
    ],
)
def test_a_regulators_setting_is_carried_over_or_named(cli, variant, tmp_path, settings, expected, told):
    made = generated(variant(f"Edit RegControl.rc {settings}"))
    assert {key: made.site["tap_changers"][0][key] for key in expected} == expected
    assert told in made.notes[0] if told else not made.notes
    (tmp_path / "site.yaml").write_text(site_text(made.site))
    load_site(tmp_path / "site.yaml")


@pytest.mark.parametrize(
    "settings",
    [
        "type=kvar onsetting=700 offsetting=-400",
        "type=current ctratio=10 onsetting=10 offsetting=6",
        "type=time onsetting=7 offsetting=21",
    ],
)
def test_a_bank_switches_under_the_relays_as_it_did(variant, settings):
    result = simulate(variant(BANK + settings), step_s=300, relays_only=True)
    assert result.voltvar["capacitor_operations"] == result.stock["capacitor_operations"] > 0
    assert result.voltvar["loss_kwh"] == pytest.approx(result.stock["loss_kwh"], rel=0.005)


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ("type=pf onsetting=0.9 offsetting=-0.95", "power factor"),
        ("type=voltage onsetting=116 offsetting=124 terminal=2 delayoff=90", "delayoff"),
        ("type=voltage onsetting=116 offsetting=124", "senses the voltage at b1"),
        ("type=voltage onsetting=116 offsetting=124 enabled=no", "was disabled"),
    ],
)
def test_a_banks_setting_that_cannot_be_carried_over_is_named(variant, settings, told):
    assert told in generated(variant(BANK + settings)).notes[0]


def test_the_control_of_a_delta_bank_senses_between_phases(variant):
    circuit = variant(
        BANK + "terminal=2 type=voltage ptratio=104 onsetting=116 offsetting=124\nEdit Capacitor.c conn=delta"
    )
    control = generated(circuit).validated().capacitors[0].voltage_control
    assert control.close_below_pct == pytest.approx(100 * 116 * 104 / 12470, abs=0.01)


def test_init_takes_the_objective(cli, variant, tmp_path):
    circuit, site = variant(""), tmp_path / "site.yaml"
    assert cli("init", circuit, "-o", site, "--cvr-factor", 70).status == 2 and not site.exists()
    cli("init", circuit, "-o", site, "--objective", "energy", "--cvr-factor", 0.7)
    assert (load_site(site).supervisor.objective, load_site(site).supervisor.cvr_factor) == ("energy", 0.7)


@pytest.mark.parametrize("extra", [VOLT_VAR, PEAK_SHAVING, BANK + "type=kvar onsetting=700 offsetting=-400"])
def test_what_the_site_leaves_alone_goes_on_exactly_as_it_would(variant, extra):
    circuit = variant(extra)
    data = generated(circuit).site | {"tap_changers": [], "capacitors": []}
    day = Day(Site.model_validate(data | {"plant": {"step_s": 900}}))
    for _ in range(day.steps):
        day.plant.advance()
    stock = simulate(circuit, step_s=900, relays_only=True).stock
    assert day.plant.scorer.score.rounded() == pytest.approx(stock, abs=0.2)
    assert stock["tap_operations"] + stock["capacitor_operations"] > 0


def test_the_supervisor_plans_beside_a_battery_that_shaves_the_peak(variant):
    result = simulate(variant(PEAK_SHAVING), step_s=300).to_dict()
    given = result["generators_kwh"]["storage.s"]
    assert given["voltvar"] == pytest.approx(given["stock"], rel=0.1) and abs(given["stock"]) > 100
    assert (result["plan_pct"], result["voltvar"]["out_of_band_kwh"]) == (100, 0)


def test_an_inverter_that_the_site_commands_leaves_its_own_control(variant):
    circuit = variant(
        VOLT_VAR.replace("New XY", "New PVSystem.other bus1=b1 kv=12.47 kva=500 pmpp=400\nNew XY")
    )
    data = generated(circuit).site
    data["generators"][0]["modbus"] = {"host": "127.0.0.1", "port": 5020, "unit": 99}
    plant = Day(Site.model_validate(data)).plant
    plant.set_output("pv", 123.0, 100.0)
    plant.advance()
    ours, other = (plant.meters.by_id[name].values["q_kvar"] for name in ("pv", "other"))
    assert ours == pytest.approx(123, rel=0.02) and abs(other) > 10
