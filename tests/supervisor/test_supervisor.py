from dataclasses import replace

import numpy as np
import pytest

from support.feeder import LOAD, Loop, site_of, write_feeder
from voltvar.control.orders import Order
from voltvar.control.signals import Move
from voltvar.supervisor._horizon import Horizon
from voltvar.supervisor._retuning import MOST_LAW_CHANGE_PCT
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.weather import cloudy_day

HOUR_S = 3600


@pytest.fixture
def feeder(tmp_path):
    return write_feeder(tmp_path / "small.dss")


def test_two_days_that_are_the_same_until_noon_get_the_same_commands_until_noon(feeder, tmp_path):
    afternoon = np.arange(1440) >= 720
    sun = np.where(afternoon, 0.2, 1) * cloudy_day(1, 60)
    other = write_feeder(tmp_path / "other.dss", load=np.where(afternoon, 1.2, 1) * LOAD, sun=sun)
    loops = [Loop(site_of(circuit, plant={"step_s": 60})) for circuit in (feeder, other)]

    first, second = (loop.run(12 * HOUR_S) for loop in loops)
    assert first == second
    assert any(isinstance(command.action, Move) for _, command in first)
    assert loops[0].run(HOUR_S) != loops[1].run(HOUR_S)


def test_a_wrong_model_still_gives_the_true_voltages_and_load(feeder, tmp_path):
    wrong = "Edit Load.d kw=1440 pf=0.92\nEdit Load.e kw=1040 pf=0.92"
    model = write_feeder(tmp_path / "model.dss", impedance=1.1, extra=wrong)
    loop = Loop(site_of(feeder, model=model, plant={"start_hour": 19}))
    loop.run(HOUR_S / 2 - 30)
    estimate, true_pct = loop.station.supervision.latest.estimate, 100 * loop.plant.scorer.load_voltages_pu()
    assert (estimate.lowest_pct, estimate.highest_pct) == pytest.approx(
        (true_pct.min(), true_pct.max()), abs=0.15
    )
    assert estimate.load_kw == pytest.approx(3500 * LOAD[19 * 60 + 30], rel=0.03)


def test_a_device_in_local_is_left_out_of_a_new_plan_at_once(feeder):
    loop = Loop(site_of(feeder, period_s=3600))
    loop.run(300)
    assert "reg" in loop.station.controller.plan.taps
    loop.plant.drives["reg"].local = True
    loop.run(30)
    assert "reg" not in loop.station.controller.plan.taps


def test_a_relay_waits_for_the_inverters_only_while_they_have_sun_and_take_commands(tmp_path):
    circuit = write_feeder(tmp_path / "small.dss", sun=cloudy_day(1, 60, cover=0))

    def swing_pct(hour, mode):
        loop = Loop(site_of(circuit, plant={"start_hour": hour}))
        loop.station.order(Order("mode", "operator", "sun", mode=mode))
        loop.run(120)
        return loop.station.controller.plan.taps["reg"].swing_pct

    assert swing_pct(12, "auto") > 0.1
    assert (swing_pct(1, "auto"), swing_pct(12, "manual")) == pytest.approx((0, 0), abs=0.01)


def test_pv_is_curtailed_only_when_nothing_else_can_hold_the_voltage(tmp_path):
    def noon(extra):
        circuit = write_feeder(
            tmp_path / "small.dss", load=LOAD / 10, sun=cloudy_day(1, 60, cover=0), extra=extra
        )
        loop = Loop(site_of(circuit, plant={"start_hour": 12.4}))
        loop.run(600)
        return loop.plant.inverters["sun"].p_pct.value, 100 * loop.plant.scorer.load_voltages_pu()

    assert noon("")[0] == 100
    p_pct, voltages_pct = noon("Edit Line.de r1=2 r0=2 x1=0.05 x0=0.05\nEdit PVSystem.sun vmaxpu=1.3")
    assert p_pct < 95 and voltages_pct.min() > 94.9 and voltages_pct.max() < 105.1


def test_with_security_on_a_trip_of_all_generation_leaves_every_customer_within_limits(tmp_path):
    circuit = write_feeder(tmp_path / "small.dss", load=np.full(1440, 0.9), sun=cloudy_day(1, 60, cover=0))

    def lowest_after_a_trip_pct(secure):
        loop = Loop(site_of(circuit, plant={"start_hour": 12}, secure_against_generation_loss=secure))
        loop.run(900)
        Disturbances(loop.plant).begin(Disturbance(kind="trip"))
        loop.plant.advance()
        return 100 * loop.plant.scorer.load_voltages_pu().min()

    assert lowest_after_a_trip_pct(False) < 95 < lowest_after_a_trip_pct(True)


def test_reviewed_settings_are_bounded_journalled_and_can_be_rolled_back(feeder):
    loop = Loop(site_of(feeder, plant={"step_s": 60, "start_hour": 8}, retune_every_s=3 * HOUR_S))
    loop.run(3 * HOUR_S + 300)
    regulator = loop.station.controller.tap_changers["reg"]
    adopted, filed = regulator.adopted.settings, regulator.site_settings
    assert 0 < abs(adopted.law.no_load_pct - filed.law.no_load_pct) <= MOST_LAW_CHANGE_PCT + 0.01
    assert regulator.spec.taps.step_pct < adopted.inner_width_pct <= 2 * filed.inner_width_pct
    (entry,) = loop.station.journal.reader.log(kind="settings")
    assert "operations a day" in entry.text

    loop.station.order(Order("roll_back", "operator", "reg"))
    assert regulator.own_settings == filed


def test_reviewed_settings_wait_for_approval_where_the_site_says_so(feeder):
    site = site_of(
        feeder, plant={"step_s": 60, "start_hour": 8}, retune_every_s=3 * HOUR_S, retuning="approve"
    )
    loop = Loop(site)
    loop.run(3 * HOUR_S + 300)
    controller = loop.station.controller
    (proposal,) = controller.proposals.values()
    assert controller.tap_changers["reg"].adopted is None
    loop.station.order(Order("approve", "operator", proposal=proposal.id))
    assert controller.tap_changers["reg"].own_settings == proposal.change.settings


def test_a_review_with_too_little_history_changes_nothing_and_says_so(feeder):
    loop = Loop(site_of(feeder, retune_every_s=600))
    loop.run(700)
    assert loop.station.controller.tap_changers["reg"].adopted is None
    assert loop.station.journal.reader.log(text="a review needs")


def test_advice_that_comes_too_late_is_not_followed(feeder):
    loop = Loop(site_of(feeder))
    loop.run(30)
    supervision, controller = loop.station.supervision, loop.station.controller
    late = replace(supervision.latest, plan=replace(controller.plan, reason="late"))
    supervision.take(late, controller.plan.expires_s - 1)
    assert (controller.plan.reason != "late", supervision.outcomes["late"]) == (True, 1)


TIE = """
New Line.de2 bus1=f bus2=g linecode=wire length=12 units=km
New Line.usual bus1=d bus2=f switch=yes
New Line.tie bus1=b bus2=g switch=yes r1=300 x1=300 r0=300 x0=300 normamps={amps}
New Load.g bus1=g kv=12.47 kw=600 pf=0.92 daily=load
Open Line.tie 1
"""


def test_switching_closes_before_it_opens_and_cuts_the_losses(tmp_path):
    circuit = write_feeder(tmp_path / "tie.dss", extra=TIE.format(amps=400))
    loop = Loop(site_of(circuit, plant={"start_hour": 20}, switching="auto"))
    moves = [(c.device, c.action.to_position) for _, c in loop.run(1800) if c.device in ("tie", "usual")]
    assert moves == [("tie", 1), ("usual", 0)]
    assert "changes the losses by -" in loop.station.journal.reader.log(kind="switching")[-1].text


def test_a_look_ahead_that_ran_out_of_time_is_soon_tried_again_with_more(tmp_path, monkeypatch):
    limits_s = []

    def never_in_time(model, request, hours, price_kwh, limit_s, least_energy):
        limits_s.append(limit_s)
        return Horizon((), hours.closed, 0.0, cut_short=True)

    monkeypatch.setattr("voltvar.supervisor._look_ahead.plan_horizon", never_in_time)
    loop = Loop(site_of(write_feeder(tmp_path / "small.dss")))
    ask = loop.station.supervisor_request
    monkeypatch.setattr(loop.station, "supervisor_request", lambda: ask(picture=True))
    loop.run(880)
    assert limits_s[:3] == [18, 36, 72] and set(limits_s[3:]) <= {72}


def test_switching_that_would_overload_a_line_is_not_proposed(tmp_path):
    circuit = write_feeder(tmp_path / "tie.dss", extra=TIE.format(amps=5))
    loop = Loop(site_of(circuit, plant={"start_hour": 20}, switching="auto"))
    assert not [command for _, command in loop.run(1800) if command.device in ("tie", "usual")]
    assert loop.station.journal.reader.log(text="every first step towards it breaks a limit")
