"""Devices with a regulator of their own: commanded by band centre, or taken over and handed back."""

import math

import pytest

from support.substation import FLAT, Substation, capacitor, flat_north
from voltvar.control.guidance import Plan, TapGuide
from voltvar.control.signals import AutoMode, BandCentre, Move, Refused

LINKS = {"links": {"gateway": {"protocol": "modbus", "port": 5020}}}
SLOPING = {"no_load_pct": 98, "rated_load_pct": 106}


def points(unit_id=1, **tables):
    places = {"position": "input", "busy": "discrete", "local": "discrete"} | tables
    found = {
        name: {"link": "gateway", "unit_id": unit_id, "table": table, "address": address}
        for address, (name, table) in enumerate(places.items())
    }
    if "band_centre" in found:
        found["band_centre"]["scale"] = 0.01
    return found


def by_centre(folder=None, more=None, **changes):
    mapped = points(band_centre="holding", **more or {})
    site = Substation(flat_north(modbus=None, points=mapped, **changes) | LINKS, folder)
    site.run(1)
    return site


def centre_pct(site):
    return site.plant.status("t1")[4]


def written(site):
    return [command.action for command in site.sent]


def plan(site, steps, low_pct, high_pct):
    guide = TapGuide(site.position(), site.position() + steps, low_pct, high_pct)
    site.station.controller.adopt_plan(Plan(math.inf, "a test", taps={"t1": guide}))
    return guide.to_position


def test_the_band_centre_follows_the_law_and_the_device_makes_the_steps():
    site = by_centre(law=SLOPING)
    for load in (1, 2.5):
        site.disturb("load", value=load)
        site.run(150)
        assert site.voltage_pct() == pytest.approx(site.device().wanted_pct(site.device().reading), abs=1.1)
    assert 2 <= len(site.sent) <= 4
    assert all(isinstance(action, BandCentre) for action in written(site))
    assert (site.device().operations > 0, site.alarms()) == (True, set())
    assert "set its band centre to" in site.log(text="confirmed", routine_setpoints=True)[0]


def test_it_reaches_a_plans_position_and_holds_it_while_the_voltage_drifts_in_the_plans_range():
    site = by_centre().settle()
    position = plan(site, -2, 95.5, 103)
    site.run(90)
    assert site.position() == position
    for _ in range(30):
        site.put_voltage(site.voltage_pct() + 0.1)
        site.run(10)
    assert (site.position(), site.alarms()) == (position, set())
    assert len(site.sent) <= 8
    site.put_voltage(104)
    site.run(90)
    assert site.voltage_pct() <= 103.2


def test_no_centre_is_written_outside_the_laws_clamps():
    site = by_centre(law=FLAT | {"min_pct": 98, "max_pct": 102}).settle()
    plan(site, -4, 90, 96)
    site.run(200)
    site.order("reduce", stage=3)
    site.run(100)
    assert site.sent
    assert all(98 <= action.centre_pct <= 102 for action in written(site))


@pytest.mark.parametrize("cause", ["exit", "crash", "manual", "advisory", "blind"])
def test_the_original_centre_is_put_back(cause, tmp_path):
    site = by_centre(tmp_path).settle()
    site.order("reduce", stage=2)
    site.run(20)
    assert centre_pct(site) == 97
    if cause == "crash":
        site.restart()
        site.run(3)
    if cause in ("exit", "crash"):
        commands = site.station.hand_back()
        assert all(site.device().clear_to_send(each, site.clock.now_s()) for each in commands)
        site.send(commands)
    else:
        site.disturb("silent", "t1") if cause == "blind" else site.order("mode", mode=cause)
    site.run(60)
    assert (centre_pct(site), site.device().original_pct, site.device().lockout) == (100, None, None)


def test_the_original_is_in_the_journal_before_the_first_write(tmp_path):
    site = by_centre(tmp_path).settle()
    site.order("reduce", stage=2)
    (command,) = site.decide()
    site.plant.set_band_centre("t1", command.action.centre_pct)
    site.restart()
    site.order("mode", mode="manual")
    site.run(5)
    assert centre_pct(site) == 100


def test_a_tag_keeps_it_from_being_put_back_and_that_raises_an_alarm():
    site = by_centre().settle()
    site.order("reduce", stage=2)
    site.run(5)
    site.order("tag", "t1", note="work")
    site.run(100)
    assert (site.station.hand_back(), centre_pct(site)) == ([], 97)
    assert "not_handed_back" in site.alarms()


def test_a_centre_that_does_not_read_back_is_written_twice_and_then_locks_out():
    site = by_centre().settle()
    site.plant.set_band_centre = lambda *_: True
    site.order("reduce", stage=2)
    site.run(100)
    assert (written(site), site.device().lockout.code) == ([BandCentre(97)] * 2, "setting_not_taken")


def test_another_partys_centre_is_never_overwritten():
    site = by_centre().settle()
    site.order("reduce", stage=2)
    site.run(5)
    site.plant.set_band_centre("t1", 102)
    site.run(100)
    site.send(site.station.hand_back())
    assert (centre_pct(site), site.device().lockout.code) == (102, "setting_changed")


def test_a_device_that_fell_back_without_the_heartbeat_is_taken_up_again(tmp_path):
    site = by_centre(tmp_path, more={"heartbeat": "holding"}).settle()
    site.order("reduce", stage=2)
    site.run(5)
    site.crash()
    site.run(120)
    assert centre_pct(site) == 100
    site.start()
    site.run(5)
    assert (centre_pct(site), site.device().lockout) == (97, None)


def in_auto(folder=None, **changes):
    mapped = points(**{"raise": "coil", "lower": "coil", "auto": "coil"})
    return Substation(flat_north(modbus=None, points=mapped, **changes) | LINKS, folder).settle()


def test_nothing_is_sent_while_its_own_regulator_is_in_auto_until_an_operator_takes_it_over():
    site = in_auto()
    site.put_voltage(97)
    site.run(90)
    assert (site.sent, site.alarms()) == ([], {"own_control"})
    site.order("take_over", "t1")
    site.put_voltage(103)
    site.run(30)
    assert [type(action) for action in written(site)] == [AutoMode, Move, Move]
    with pytest.raises(Refused, match="already off"):
        site.order("take_over", "t1")
    site.order("hand_back", "t1")
    site.run(5)
    assert (site.plant.drives["t1"].auto, site.device().lockout) == (True, None)


@pytest.mark.parametrize("cause", ["exit", "crash", "advisory", "blind"])
def test_a_device_that_was_taken_over_is_handed_back(cause, tmp_path):
    site = in_auto(tmp_path, take_over=True)
    assert not site.plant.drives["t1"].auto
    if cause == "crash":
        site.restart()
        site.run(2)
    if cause in ("exit", "crash"):
        site.send(site.station.hand_back())
    else:
        site.disturb("silent", "t1") if cause == "blind" else site.order("mode", mode=cause)
    site.run(60)
    assert written(site) == [AutoMode(True)]


def test_it_does_not_fight_someone_who_switches_the_regulator_back_on():
    site = in_auto(take_over=True)
    site.plant.set_auto("t1", True)
    site.run(60)
    assert (site.sent, site.alarms()) == ([], {"own_control"})


def test_a_bank_is_taken_over_and_handed_back_alike():
    bank = capacitor(modbus=None, points=points(7, close="coil", open="coil", auto="coil"), take_over=True)
    site = Substation(flat_north() | {"capacitors": [bank]} | LINKS)
    site.plant.set_auto("c1", True)
    site.run(5)
    site.send(site.station.hand_back())
    assert [each.action for each in site.sent if each.device == "c1"] == [AutoMode(False), AutoMode(True)]


@pytest.mark.parametrize("base_v", [110, 120])
def test_a_band_centre_in_volts_that_is_taken_for_percent_is_never_written(base_v):
    site = by_centre().settle()
    status = site.plant.status
    site.plant.status = lambda name: (*status(name)[:4], base_v, *status(name)[5:])
    site.run(90)
    assert (site.sent, site.alarms()) == ([], {"centre_mismatch"})


def test_one_lost_poll_long_ago_is_no_reason_to_fight_a_crew_for_the_regulator():
    site = in_auto(take_over=True)
    site.disturb("link", "t1", duration_s=2)
    site.run(60)
    site.plant.set_auto("t1", True)
    site.run(60)
    assert (site.sent, site.alarms()) == ([], {"own_control"})


def test_one_lost_poll_long_ago_is_no_reason_to_overwrite_a_centre_that_was_set_back():
    site = by_centre().settle()
    site.order("reduce", stage=2)
    site.run(5)
    site.disturb("link", "t1", duration_s=2)
    site.run(60)
    site.plant.set_band_centre("t1", 100)
    site.run(30)
    assert (len(site.sent), site.alarms()) == (1, {"setting_changed"})


def test_a_jammed_drive_is_not_given_to_its_own_regulator_at_exit():
    site = in_auto(take_over=True)
    site.disturb("stuck", "t1")
    site.put_voltage(96)
    site.run_until(lambda: site.device().lockout)
    assert site.station.hand_back() == []
    assert "stays off" in site.log(kind="settings")[0]
