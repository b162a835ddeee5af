"""The estimate against OpenDSS's own voltages, where the model is wrong or cannot see everything."""

import numpy as np
import pytest

from support.feeder import Loop, write_feeder
from support.needs import REPOSITORY
from support.suburb import BUSINESS, estimates_of, record_estimates, suburb_site, write_model, write_truth
from voltvar.control.signals import Fault
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site

HOUR_S = 3600
FAILING = REPOSITORY / "tests" / "circuits" / "failing"


@pytest.fixture(scope="module")
def suburb(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suburb")
    model = write_model(folder / "model.dss")
    return model, write_truth(folder / "truth.dss", model)


def errors_and_sigmas(found):
    """Each is estimates by customers, in percent. The first hour, before any bellwether, is left out."""
    rows = [
        (true - s.customers.voltage_pu, s.customers.sigma_below_pu, s.customers.sigma_above_pu)
        for s, true in found
    ]
    return 100 * np.array(rows[30:]).transpose(1, 0, 2)


@pytest.fixture(scope="module")
def wrong(suburb):
    return estimates_of(suburb_site(*suburb, gain_error_pct=0.2), 8 * HOUR_S)


def test_the_uncertainty_holds_the_truth_without_being_wasteful(wrong):
    errors, below, above = errors_and_sigmas(wrong)
    scores = np.where(errors < 0, errors / below, errors / above)
    assert np.mean(abs(scores) > 3) < 0.01
    assert 0.4 < scores.std() < 1.2
    assert not any(state.odd_meters or state.distrust for state, _ in wrong)


def test_a_bellwether_finds_a_large_load_that_the_model_lacks(suburb, wrong):
    assert f"load.h{BUSINESS}" in [each.element for each in suburb_site(*suburb).bellwethers]
    blind = estimates_of(suburb_site(*suburb, bellwethers=0, start_hour=18), 1.5 * HOUR_S)
    (errors, sigmas, _), (blind_errors, blind_sigmas, _) = errors_and_sigmas(wrong), errors_and_sigmas(blind)
    assert blind_errors[:, BUSINESS].mean() < -1
    assert abs(errors[:, BUSINESS].mean()) < 0.3
    assert sigmas[:, BUSINESS].mean() < blind_sigmas[:, BUSINESS].mean() / 2
    assert wrong[-1][0].customers.at_risk_kw[BUSINESS] > 70


def test_a_model_that_is_right_earns_narrower_margins(suburb, wrong):
    right = estimates_of(suburb_site(suburb[0], suburb[0]), 3 * HOUR_S)
    errors, sigmas, _ = errors_and_sigmas(right)
    assert abs(errors).max() < 0.15
    assert sigmas[-1].mean() < 0.75 * errors_and_sigmas(wrong)[1][len(sigmas)].mean()


def site_data(model, step_s=60, **plant):
    data = generate_site(model, "small", str(model)).site
    data["plant"] |= {"step_s": step_s, **plant}
    return data


def worst_error_pct(data, seconds=600):
    found = estimates_of(Site.model_validate(data), seconds)
    assert not any(state.odd_meters or state.distrust for state, _ in found)
    return max(
        100 * abs((true - s.customers.voltage_pu)[s.customers.watched]).max() for s, true in found
    ), found[-1][0]


@pytest.mark.parametrize("name", ["open_delta", "wrong_lv_base", "storage", "node_numbers"])
def test_customers_are_estimated_across_their_terminals(name):
    error_pct, state = worst_error_pct(site_data(FAILING / f"{name}.dss"))
    assert error_pct < 0.15
    assert 0.9 < state.customers.voltage_pu.min() <= state.customers.voltage_pu.max() < 1.06


def test_a_regulator_outside_the_site_has_its_tap_estimated(tmp_path):
    data = site_data(write_feeder(tmp_path / "small.dss"), start_hour=3) | {"tap_changers": []}
    error_pct, state = worst_error_pct(data)
    assert error_pct < 0.25
    assert abs(state.solution.point.taps[0] - state.solution.network.start.taps[0]) > 2


def test_a_tap_that_moves_while_its_link_is_down_is_followed(tmp_path):
    loop = Loop(Site.model_validate(site_data(write_feeder(tmp_path / "small.dss"), start_hour=19)))
    loop.run(300)
    see_status, drive = loop.station.see_status, loop.plant.drives["reg"]
    loop.station.see_status = lambda name, seen: see_status(
        name, Fault("no reply") if name == "reg" else seen
    )
    found = record_estimates(loop.supervisor, loop.plant)
    for _ in range(5):
        drive.turn(-1)
        loop.run(120)
    state = found[-1][0]
    assert state.solution.point.taps[0] == pytest.approx(drive.position, abs=0.5)
    assert (state.distrust, state.odd_meters, loop.station.supervision.latest.saving) == (None, {}, None)


def test_a_bank_outside_the_site_and_a_battery_with_no_meter_are_allowed_for(tmp_path):
    battery = "New Storage.s bus1=e kv=12.47 kwrated=900 kva=900 kwhrated=9000 %stored=50"
    model = write_feeder(tmp_path / "model.dss", extra=battery)
    changes = "\nEdit Storage.s state=charging %charge=100\nEdit Capacitor.bank states=[1 1]"
    truth = write_feeder(tmp_path / "truth.dss", extra=battery + changes)
    data = site_data(model, circuit=str(truth), start_hour=2) | {"capacitors": [], "generators": []}
    error_pct, state = worst_error_pct(data)
    sun_kw, battery_kw = state.solution.point.generator_kw
    assert error_pct < 0.4
    assert sun_kw < 300 and battery_kw < -200


def test_inverters_under_a_control_of_their_own_are_followed(tmp_path):
    control = "New XYCurve.vv npts=4 Xarray=[0.5 0.98 1.02 1.5] Yarray=[0.44 0.44 -0.44 -0.44]\n"
    control += "New InvControl.own mode=voltvar vvc_curve1=vv RefReactivePower=varmax deltaQ_factor=0.3"
    error_pct, state = worst_error_pct(
        site_data(write_feeder(tmp_path / "small.dss", extra=control), start_hour=12)
    )
    assert error_pct < 0.15
    assert abs(state.solution.point.generator_kvar[0]) > 50


def test_a_real_feeder_with_a_neutral_conductor_is_trusted_as_its_own_model(shared):
    circuit = shared / "circuits" / "bdgd" / "ULAS628" / "Master_ULAS628_DU.dss"
    loop = Loop(Site.model_validate(site_data(circuit, 3600, start_hour=15)))
    loop.run(2 * HOUR_S)
    assert (loop.station.supervision.outcomes["disagreed"], loop.station.supervision.latest.odd_meters) == (
        0,
        {},
    )
