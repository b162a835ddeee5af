"""Each interlock of a tap changer, in closed loop with the simulator."""

import pytest

from support import sites
from support.substation import FLAT, HEARTBEAT, Substation, flat_north
from voltvar.control.signals import Refused


def north(**changes):
    return Substation(flat_north(**changes)).settle()


def in_band(site):
    return abs(site.voltage_pct() - 100) <= 0.85


@pytest.mark.parametrize("motor_s", [0, 3, 9])
def test_a_device_with_no_busy_bit_takes_just_the_steps_needed_however_slow_its_motor(motor_s):
    site = Substation(sites.north(law=FLAT) | {"plant": {"motor_s": motor_s}}).settle()
    site.put_voltage(96.25)
    site.run(120)
    assert site.steps() == [1, 1, 1]
    assert site.alarms() == set()


def test_an_overvoltage_is_lowered_with_no_delay_until_it_is_past_the_hysteresis():
    site = north(next_delay_s=60, outer_width_pct=30)
    site.put_voltage(112.2)
    site.run(1)
    assert site.steps() == [-1]
    assert "fast return" in site.device().reason
    assert "overvoltage" in site.alarms()
    site.run(20)
    assert site.steps() == [-1, -1, -1]
    assert 107.5 < site.voltage_pct() < 109
    assert "overvoltage" not in site.alarms()


def test_a_fast_return_overrides_an_operation_limit_but_not_a_tag():
    site = north(max_operations_per_hour=1)
    site.put_voltage(97)
    site.run(30)
    assert "operation_limit" in site.alarms()
    site.sent.clear()
    site.order("tag", "t1", note="work")
    site.put_voltage(111)
    site.run(20)
    assert site.steps() == []
    site.order("untag", "t1")
    site.run(60)
    assert site.steps() == [-1, -1]


@pytest.mark.parametrize(
    ("order", "code", "barred_pct", "within_hysteresis_pct", "free_pct"),
    [("raise", "raise_blocked", 108.3, 107.4, 106.8), ("lower", "lower_blocked", 89.7, 90.6, 91.2)],
)
def test_one_direction_is_barred_until_the_voltage_is_past_the_hysteresis(
    order, code, barred_pct, within_hysteresis_pct, free_pct
):
    site = north()
    site.order("mode", "t1", mode="manual")
    for v_pct in (barred_pct, within_hysteresis_pct):
        site.put_voltage(v_pct)
        site.run(2)
        assert code in site.alarms()
        with pytest.raises(Refused, match="ing is barred"):
            site.order(order, "t1")
    site.put_voltage(free_pct)
    site.run(2)
    assert site.alarms() == set()
    site.order(order, "t1")
    assert len(site.sent) == 1


def test_a_dead_bus_is_not_chased_until_it_is_past_the_hysteresis():
    site = north()
    for v_pct in (79, 80.5):
        site.put_voltage(v_pct)
        site.run(40)
        assert (site.steps(), site.alarms()) == ([], {"undervoltage"})
        assert "dead or very low" in site.device().reason
    site.put_voltage(82)
    site.run(2)
    assert site.steps() == [1]


def test_one_lost_phase_holds_the_tap_although_the_mean_is_only_low():
    site = north()
    site.disturb("silent", "t1")
    site.run(1)
    site.hear("north/t1", {"v_kv": 12.5, "i_a": 300, "v_phases_kv": [7.97, 7.97, 5.7]})
    site.run(2)
    assert (site.steps(), site.alarms()) == ([], {"undervoltage"})


def test_an_overcurrent_holds_the_tap_until_it_is_past_the_hysteresis():
    site = north(interlocks={"overcurrent_pct": 60})
    rated_share = site.device().reading.i_a / 600
    for share, held in ((1.1, True), (0.96, True), (0.85, False)):
        site.disturb("load", value=share / rated_share)
        site.run(1)
        site.put_voltage(97)
        site.run(5)
        assert ("overcurrent" in site.alarms(), not site.sent) == (held, held)


def test_the_end_tap_gets_no_command_past_it():
    site = north(taps={"min": -3, "max": 3, "step_pct": 1.25})
    site.put_voltage(92)
    site.run(150)
    assert site.position() == 3
    assert site.sent[-1].action.to_position == 3
    assert site.alarms() == {"end_tap"}
    assert "end tap" in site.device().reason


@pytest.mark.parametrize(
    ("trouble", "code", "commands"),
    [
        ("stuck", "move_timeout", 1),
        ("jammed", "move_timeout", 1),
        ("miswired", "wrong_move", 1),
        ("reversed", "reversed_effect", 3),
    ],
)
def test_a_step_that_goes_wrong_locks_out_until_an_operator_resets(trouble, code, commands):
    site = north()
    site.disturb(trouble, "t1")
    site.put_voltage(97)
    site.run(200)
    assert code in site.alarms()
    assert site.steps() == [1] * commands
    assert site.device().reason.startswith("locked out")
    site.mend(trouble, "t1")
    site.run(100)
    assert len(site.sent) == commands
    site.order("reset", "t1")
    site.run(100)
    assert in_band(site)
    assert site.alarms() == set()


def test_a_wrong_move_locks_out_even_if_the_link_was_lost_meanwhile():
    site = north()
    site.disturb("miswired", "t1")
    site.put_voltage(97)
    site.run(1)
    site.disturb("link", "t1", duration_s=30)
    site.run(100)
    assert (site.steps(), site.alarms()) == ([1], {"wrong_move"})


def test_a_steady_fall_of_the_supply_is_not_taken_for_a_reversed_effect():
    site = north()
    for _ in range(40):
        site.put_voltage(site.voltage_pct() - 0.3)
        site.run(1)
    site.run(90)
    assert in_band(site)
    assert site.alarms() == set()


@pytest.mark.parametrize(("link_lost_s", "locks_out"), [(0, True), (5, True), (60, False)])
def test_a_move_with_no_command_locks_out_unless_the_device_was_long_out_of_sight(link_lost_s, locks_out):
    site = north()
    site.disturb("link", "t1", duration_s=link_lost_s)
    site.disturb("turn", "t1")
    site.run(150)
    assert ("uncommanded_move" in site.alarms()) == locks_out
    assert any("without a command" in text for text in site.log(kind="move"))


def test_a_motor_that_runs_on_with_no_command_raises_an_alarm():
    site = north()
    site.disturb("jammed", "t1")
    site.disturb("turn", "t1")
    site.put_voltage(97)
    site.run(30)
    assert (site.steps(), site.alarms()) == ([], {"stays_busy"})


def test_in_local_nothing_is_sent_and_moves_by_hand_are_no_fault():
    site = north()
    site.disturb("local", "t1")
    site.run(1)
    for _ in range(3):
        site.disturb("turn", "t1")
        site.run(20)
    assert (site.steps(), site.alarms()) == ([], {"local"})
    site.mend("local", "t1")
    site.run(60)
    assert site.steps() == [-1, -1, -1]
    assert site.alarms() == set()


def test_a_refusal_raises_an_alarm_and_is_tried_again_at_a_slow_pace():
    site = Substation(sites.north(law=FLAT)).settle()
    site.disturb("local", "t1")
    site.put_voltage(97)
    site.run(30)
    assert site.alarms() == {"command_refused"}
    assert len(site.sent) <= 10
    site.mend("local", "t1")
    site.run(40)
    assert in_band(site)
    assert site.alarms() == set()


def test_a_lost_reply_moves_one_step_and_no_more():
    site = Substation(sites.north(law=FLAT, delay_s=0, next_delay_s=0)).settle()
    site.loses = "reply"
    site.put_voltage(98.75)
    site.run(60)
    assert site.steps() == [1]
    assert "(confirmed)" in site.log(kind="command")[0]


@pytest.mark.parametrize(("lost_for_s", "alarms"), [(1, set()), (60, {"move_timeout"})])
def test_a_lost_command_is_decided_anew_after_the_timeout_and_two_lock_out(lost_for_s, alarms):
    site = north()
    site.loses = "request"
    site.put_voltage(97)
    site.run(lost_for_s)
    site.loses = None
    site.run(9)
    assert site.sent == []
    site.run(60)
    assert site.alarms() == alarms
    assert in_band(site) == (not alarms)


def test_hunting_rests_the_tap_for_a_window_and_then_lets_it_go():
    site = north(delay_s=1, interlocks={"hunting_reversals": 3, "hunting_window_s": 120})
    for v_pct in (98.7, 101.3) * 4:
        site.put_voltage(v_pct)
        site.run(10)
    assert len(site.sent) in (3, 4)
    assert site.alarms() == {"hunting"}
    assert "reversed 3 times" in site.device().reason
    site.run(100)
    assert in_band(site)
    assert site.alarms() == set()


@pytest.mark.parametrize(("span", "span_s"), [("hour", 3600), ("day", 86400)])
def test_an_operation_limit_holds_until_the_count_has_fallen_by_a_tenth(span, span_s):
    limit = {f"max_operations_per_{span}": 20, "interlocks": {"hunting_reversals": 100}}
    site = north(delay_s=1, **limit)
    started_s = site.clock.now_s()
    for v_pct in (98.7, 101.3) * 12:
        site.put_voltage(v_pct)
        site.run(30)
    assert site.device().operations == 20
    assert f"limit of 20 operations in one {span}" in site.device().reason
    assert site.alarms() == {"operation_limit"}
    site.sent.clear()
    site.calendar_s = started_s + span_s - 100 - site.clock.now_s()
    site.put_voltage(97)
    site.run_until(lambda: site.sent)
    assert site.device().operations_within(span_s, site.clock.now_s()) == 18


@pytest.mark.parametrize(
    ("trouble", "value", "code", "reason"),
    [
        ("silent", None, "stale_reading", "no reading for over 10 s"),
        ("gain", 1.5, "bad_reading", "implausible"),
        ("link", None, "link_lost", "its state is unknown"),
    ],
)
def test_blind_it_holds_still_and_resumes_by_itself(trouble, value, code, reason):
    site = north()
    site.disturb(trouble, "t1", value)
    site.put_voltage(97)
    site.run(60)
    assert (site.steps(), site.alarms()) == ([], {code})
    assert reason in site.device().reason
    site.mend(trouble, "t1")
    site.run(3)
    assert (site.steps(), site.alarms()) == ([1], set())


def test_a_frozen_reading_is_found_by_time():
    site = north(interlocks={"frozen_after_s": 60})
    site.disturb("frozen", "t1")
    site.run(58)
    assert site.alarms() == set()
    site.run(5)
    assert site.alarms() == {"frozen_reading"}
    site.mend("frozen", "t1")
    site.run(2)
    assert site.alarms() == set()


def test_a_voltage_that_sticks_while_the_current_lives_stops_the_tap_after_three_steps():
    site = north()
    site.disturb("silent", "t1")
    for second in range(120):
        site.run(1)
        site.hear("north/t1", {"v_kv": 13.2, "i_a": 300 + second})
        site.send(site.station.step(["t1"]))
    assert (site.steps(), site.alarms()) == ([1, 1, 1], {"frozen_reading"})


@pytest.mark.parametrize(("rule", "wanted_pct"), [("ignore", 104), ("cogeneration", 96)])
def test_under_reverse_flow_the_law_sees_the_current_with_or_without_its_sign(rule, wanted_pct):
    site = north(law={"no_load_pct": 100, "rated_load_pct": 108}, reverse_flow=rule)
    site.disturb("load", value=-1.65)
    site.run(150)
    assert site.device().reading.p_kw < 0
    assert site.voltage_pct() == pytest.approx(wanted_pct, abs=1)


def test_set_to_idle_it_rests_under_reverse_flow_until_the_flow_is_forward():
    site = north(reverse_flow="idle")
    for load in (-1, -0.03):
        site.disturb("load", value=load)
        site.run(1)
        site.put_voltage(97)
        site.run(40)
        assert (site.steps(), site.alarms()) == ([], {"reverse_flow"})
    site.disturb("load", value=0.1)
    site.run(40)
    assert in_band(site)


def test_each_stage_of_voltage_reduction_lowers_the_bus_but_never_under_the_floor():
    site = Substation(flat_north() | {"voltage_reduction_pct": [2.5, 8]}).settle()
    for stage, v_pct in ((1, 97.5), (2, 95), (0, 100)):
        site.order("reduce", stage=stage)
        site.run(90)
        assert site.voltage_pct() == pytest.approx(v_pct, abs=0.85)
        assert site.alarms(None) == ({"voltage_reduction"} if stage else set())


def test_contact_wear_goes_with_the_square_of_the_current():
    site, worn = north(), []
    site.order("mode", "t1", mode="manual")
    for load, order in ((1, "raise"), (2, "lower")):
        site.disturb("load", value=load)
        site.run(2)
        before = site.device().wear
        site.order(order, "t1")
        site.run(5)
        worn.append(site.device().wear - before)
        assert worn[-1] == pytest.approx((site.device().reading.i_a / 1000) ** 2, rel=0.05)
    assert worn[1] / worn[0] == pytest.approx(4, rel=0.15)


def with_a_heartbeat():
    return north(modbus=sites.stepped_points(1) | {"heartbeat": HEARTBEAT})


@pytest.mark.parametrize("gone", ["daemon", "meter"])
def test_without_the_heartbeat_the_device_regulates_alone_and_is_taken_back_with_no_lockout(gone):
    site = with_a_heartbeat()
    site.crash() if gone == "daemon" else site.disturb("silent", "t1")
    site.put_voltage(97.5)
    site.run(80)
    assert not in_band(site)
    site.run(150)
    assert in_band(site)
    assert site.sent == []
    site.start() if gone == "daemon" else site.mend("silent", "t1")
    site.run(3)
    site.put_voltage(103)
    site.run(30)
    assert not site.plant.in_fallback(site.plant.drives["t1"])
    assert (site.steps(), site.alarms()) == ([-1, -1], set())


def test_a_tagged_device_keeps_its_heartbeat_even_when_blind_so_that_it_stays_still():
    site = with_a_heartbeat()
    before = site.position()
    site.order("tag", "t1", note="work")
    site.disturb("silent", "t1")
    site.put_voltage(96)
    site.run(200)
    assert site.position() == before
