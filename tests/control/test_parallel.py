"""Two transformers on one bus, in closed loop with the simulator."""

import pytest

from support import sites
from support.substation import Substation, flat_north
from voltvar.control.signals import Refused


def pair(method, **second):
    data = sites.add_tap_changer(flat_north(), "t2", **second)
    return Substation(
        data | {"parallel": [{"id": "bus", "members": ["t1", "t2"], "method": method}]}
    ).settle()


def apart(site):
    return site.position("t1") - site.position("t2")


@pytest.mark.parametrize("method", ["follower", "circulating"])
def test_they_regulate_one_at_a_time_and_stay_together(method):
    site = pair(method)
    site.put_voltage(95)
    for _ in range(120):
        site.run(1)
        assert abs(apart(site)) <= 2
        assert sum(drive.busy for drive in site.plant.drives.values()) <= 1
    assert site.voltage_pct() == pytest.approx(100, abs=0.85)
    assert abs(apart(site)) <= (method == "circulating")
    assert set(site.steps("t1") + site.steps("t2")) == {1}


@pytest.mark.parametrize("method", ["follower", "circulating"])
def test_taps_left_apart_are_brought_together_although_the_voltage_is_right(method):
    site = pair(method)
    site.disturb("local")
    for _ in range(2):
        site.run(5)
        site.disturb("turn", "t1", 1)
        site.disturb("turn", "t2", -1)
    site.run(40)
    assert "parallel_spread" in site.alarms()
    circulating_kvar = site.device("t1").reading.q_kvar - site.device("t2").reading.q_kvar
    site.mend("local")
    site.run(200)
    assert abs(site.device("t1").reading.q_kvar - site.device("t2").reading.q_kvar) < circulating_kvar / 3
    assert site.voltage_pct() == pytest.approx(100, abs=0.85)
    assert site.alarms() == set()


@pytest.mark.parametrize("method", ["follower", "circulating"])
def test_one_that_is_stuck_holds_the_other(method):
    site = pair(method)
    site.disturb("stuck", "t2")
    site.put_voltage(94)
    site.run(200)
    assert abs(apart(site)) <= 2
    assert site.alarms("t2") >= {"move_timeout"}
    assert site.alarms("t1") >= {"parallel_held"}
    assert "t2, in parallel with it, is held" in site.device().reason


def test_a_master_takes_no_step_that_its_follower_is_barred_from():
    site = pair("follower", interlocks={"block_lower_below_pct": 104})
    site.put_voltage(103)
    site.run(60)
    assert site.sent == []
    assert "its follower t2 could not follow" in site.device().reason


def test_a_follower_that_is_barred_halfway_does_not_keep_its_master_from_a_fast_return():
    site = pair("follower")
    site.put_voltage(97)
    site.run(1)
    assert site.steps("t1") == [1]
    site.put_voltage(112)
    site.run(150)
    assert site.voltage_pct() == pytest.approx(100, abs=0.85)
    assert apart(site) == 0


def test_a_follower_follows_an_operator_who_moves_the_master():
    site = pair("follower")
    site.order("mode", "t1", mode="manual")
    site.order("raise", "t1")
    site.run(15)
    assert (site.steps("t1"), site.steps("t2")) == ([1], [1])


def test_an_operator_cannot_take_them_further_apart_than_the_spread():
    site = pair("follower")
    site.order("mode", mode="manual")
    for _ in range(2):
        site.order("raise", "t1")
        site.run(5)
    with pytest.raises(Refused, match="already 2 steps from t2"):
        site.order("raise", "t1")
    site.order("lower", "t1")


def test_with_circulating_current_no_step_is_taken_on_a_partners_reading_from_before_the_last():
    site = pair("circulating")
    site.put_voltage(94)
    site.run(1)
    site.disturb("silent", "t2")
    site.run(9)
    assert len(site.sent) == 1
