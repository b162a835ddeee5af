"""Operators' orders, the last look before a command leaves, and alarms."""

import pytest

from support.substation import Substation, capacitor, flat_north, generator
from voltvar.control.orders import Order, check
from voltvar.control.signals import Refused, Status


@pytest.fixture
def site():
    return Substation(flat_north() | {"capacitors": [capacitor()], "generators": [generator()]}).settle()


def test_in_manual_only_the_operator_moves_the_tap_one_step_at_a_time(site):
    site.order("mode", "t1", mode="manual")
    site.put_voltage(96)
    site.run(60)
    assert site.sent == []
    site.order("raise", "t1")
    with pytest.raises(Refused, match="its last step is not finished"):
        site.order("raise", "t1")
    site.run(10)
    assert site.steps() == [1]
    assert site.station.journal.reader.log(kind="command")[0].user == "operator"


@pytest.mark.parametrize(
    ("action", "device", "fields", "why"),
    [
        ("raise", "t1", {}, "put it in manual first"),
        ("raise", "c1", {}, "is a capacitor, which takes no raise"),
        ("raise", "t9", {}, "there is no device t9"),
        ("tag", "t1", {}, "needs a note"),
        ("untag", "t1", {}, "has no tag"),
        ("reset", "t1", {}, "is not locked out"),
        ("roll_back", "t1", {}, "already runs on the site file's settings"),
        ("reduce", None, {"stage": 4}, "from 0 .none. to 3"),
        ("reduce", "t1", {"stage": 1}, "for the whole site"),
        ("mode", "t1", {"mode": "advisory"}, "only the whole site"),
        ("approve", None, {"proposal": "p"}, "has expired"),
    ],
)
def test_an_order_that_makes_no_sense_is_refused_and_journalled(site, action, device, fields, why):
    with pytest.raises(Refused, match=why):
        site.order(action, device, **fields)
    assert site.log(kind="refusal")[0].startswith(f"{action} refused")
    assert site.sent == []


def test_an_operator_meets_the_same_interlocks(site):
    site.order("mode", mode="manual")
    site.order("tag", "t1", note="work on the drive")
    with pytest.raises(Refused, match="tagged out: work on the drive"):
        site.order("raise", "t1")
    site.order("open", "c1")
    site.run(3)
    with pytest.raises(Refused, match="discharging"):
        site.order("close", "c1")
    with pytest.raises(Refused, match="it can give from"):
        site.order("setpoint", "g1", q_kvar=1200)
    assert len(site.sent) == 1


def test_an_operators_setpoint_is_kept_up_in_manual_and_lapses_in_auto(site):
    site.order("mode", "g1", mode="manual")
    site.order("setpoint", "g1", q_kvar=200)
    site.run(300)
    assert site.device("g1").reading.q_kvar == pytest.approx(200, abs=5)
    site.order("mode", "g1", mode="auto")
    site.run(200)
    assert site.device("g1").reading.q_kvar == pytest.approx(0, abs=5)


def test_checking_an_order_changes_nothing(site):
    controller = site.station.controller
    assert (
        check(controller, Order("tag", "operator", "t1", note="work"), site.clock.now_s())
        == "tag out t1: work"
    )
    assert site.device().tag is None


def test_advisory_in_the_file_cannot_be_overridden():
    site = Substation(flat_north() | {"mode": "advisory"}).settle()
    for mode in ("auto", "manual"):
        with pytest.raises(Refused, match="the site file says advisory"):
            site.order("mode", mode=mode)
    site.put_voltage(112)
    site.run(60)
    assert site.sent == []
    assert "would move" in site.log(kind="advice")[0]


@pytest.mark.parametrize("news", [None, "manual", "advisory", "tag", "moved", "busy", "local"])
def test_a_command_that_waits_for_its_link_is_dropped_if_its_grounds_have_changed(site, news):
    site.put_voltage(96)
    (command,), now_s = site.decide(), site.clock.now_s()
    if news in ("manual", "advisory"):
        site.order("mode", mode=news)
    elif news == "tag":
        site.order("tag", "t1", note="work")
    else:
        position = site.position() + (news == "moved")
        site.station.see_status("t1", Status(now_s, position, news == "busy", news == "local"))
    assert site.device().clear_to_send(command, now_s) == (news is None)


def test_a_step_is_not_timed_out_while_its_command_is_still_with_the_link(site):
    site.put_voltage(96)
    commands = site.decide()
    site.run(30)
    site.send(commands)
    site.run(2)
    assert (site.steps(), site.alarms()) == ([1], set())


def states(site):
    return [alarm.state for alarm in site.station.alarms]


def test_an_alarm_stays_listed_until_it_has_both_cleared_and_been_acknowledged(site):
    site.disturb("local", "t1", duration_s=5)
    site.run(2)
    assert states(site) == ["unacknowledged"]
    site.run(10)
    assert states(site) == ["returned"]
    site.station.alarms.acknowledge("t1", "local", "operator")
    site.run(1)
    assert states(site) == []


def test_a_shelved_alarm_keeps_its_interlock_and_comes_back(site):
    site.disturb("local", "t1")
    site.run(2)
    site.station.alarms.shelve("t1", "local", 20, "operator", site.clock.wall_s())
    site.put_voltage(96)
    site.run(10)
    assert (states(site), site.sent) == (["shelved"], [])
    site.run(15)
    assert states(site) == ["unacknowledged"]


def test_one_lost_poll_raises_no_alarm(site):
    site.disturb("link", "t1", duration_s=2)
    site.run(10)
    assert states(site) == []
