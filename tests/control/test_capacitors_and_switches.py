"""Capacitor banks and switching orders, in closed loop with the simulator."""

import math

import pytest

from support import sites
from support.substation import Substation, capacitor, flat_north
from voltvar.control.guidance import Plan, Proposal, Switching
from voltvar.control.signals import Refused

OWN_CONTROL = {"close_below_pct": 98, "open_above_pct": 103, "delay_s": 20}


def bank(folder=None, **changes):
    data = flat_north() | {"tap_changers": [], "capacitors": [capacitor(**changes)]}
    return Substation(data, folder).settle()


def test_a_bank_opens_after_its_delay_and_closes_again_only_when_discharged():
    site = bank(voltage_control=OWN_CONTROL, discharge_s=100)
    site.put_voltage(104, "c1")
    assert site.run_until(lambda: site.sent) == pytest.approx(21, abs=1)
    site.put_voltage(96, "c1")
    site.run(50)
    assert "discharging" in site.device("c1").reason
    assert site.run_until(lambda: len(site.sent) == 2) == pytest.approx(51, abs=1)
    assert site.steps("c1") == [-1, 1]


def test_a_restart_with_the_calendar_a_day_ahead_does_not_cut_the_discharge_short(tmp_path):
    site = bank(tmp_path, voltage_control=OWN_CONTROL, discharge_s=100)
    site.put_voltage(104, "c1")
    site.run(25)
    site.put_voltage(96, "c1")
    site.calendar_s = 86400
    site.restart()
    assert site.run_until(lambda: len(site.sent) == 2) >= 95


def test_a_bank_keeps_to_its_daily_limit():
    site = bank(voltage_control=OWN_CONTROL, discharge_s=0, max_operations_per_day=3)
    for v_pct in (104, 96) * 3:
        site.put_voltage(v_pct, "c1")
        site.run(30)
    assert (site.steps("c1"), site.alarms("c1")) == ([-1, 1, -1], {"operation_limit"})


def test_a_plan_cannot_close_a_bank_onto_a_high_bus_until_it_is_past_the_hysteresis():
    site = bank(modules=2, discharge_s=0)
    site.station.controller.adopt_plan(Plan(math.inf, "losses", modules={"c1": 0}))
    site.run(10)
    assert site.steps("c1") == [-1, -1]
    site.station.controller.adopt_plan(Plan(math.inf, "losses", modules={"c1": 1}))
    for v_pct, position in ((108.3, 0), (107.4, 0), (106.5, 1)):
        site.put_voltage(v_pct, "c1")
        site.run(10)
        assert site.position("c1") == position
        assert site.alarms("c1") == (set() if position else {"raise_blocked"})


@pytest.mark.parametrize(("gain", "code"), [(10, "bad_reading"), (0.1, "undervoltage")])
def test_a_bank_is_not_switched_on_a_reading_that_cannot_be_believed(gain, code):
    site = bank(voltage_control=OWN_CONTROL)
    site.disturb("gain", "c1", gain)
    site.run(60)
    assert (site.sent, site.alarms("c1")) == ([], {code})


def two_switches(folder=None):
    """`tie` is open and `main` closed, with a proposal to swap them."""
    switches = [
        {"id": name, "nominal_kv": 13.8, "modbus": sites.stepped_points(unit, "close", "open")}
        for unit, name in ((2, "tie"), (3, "main"))
    ]
    site = Substation(flat_north() | {"switches": switches}, folder)
    site.disturb("turn", "tie", -1)
    site.settle()
    change = Switching({"tie": False, "main": True}, (("tie", True), ("main", False)))
    site.station.controller.proposals["p"] = Proposal("p", "Swap the feed", "Less loss", math.inf, change)
    return site


def test_a_switching_order_opens_only_after_the_close_is_confirmed():
    site = two_switches()
    site.order("approve", proposal="p")
    for _ in range(10):
        site.run(1)
        assert site.position("tie") or site.position("main")
    assert [(command.device, command.user) for command in site.sent] == [
        ("tie", "operator"),
        ("main", "operator"),
    ]
    assert (site.position("tie"), site.position("main")) == (1, 0)
    assert site.log(kind="switching")[0] == "Swap the feed: done"


def test_a_tie_that_does_not_close_stops_the_order():
    site = two_switches()
    site.disturb("stuck", "tie")
    site.order("approve", proposal="p")
    site.run(30)
    assert (site.steps("main"), site.alarms("tie")) == ([], {"move_timeout"})
    assert "stopped after 1 of 2 steps" in site.log(kind="switching")[0]


@pytest.mark.parametrize(
    ("trouble", "why"), [("local", "in local"), ("link", "is unknown"), ("turn", "main is not closed")]
)
def test_an_order_is_not_begun_unless_its_last_switch_can_move_too(trouble, why):
    site = two_switches()
    site.disturb(trouble, "main", -1)
    site.run(2)
    with pytest.raises(Refused, match=why):
        site.order("approve", proposal="p")
    site.run(5)
    assert site.sent == []


def test_an_order_cut_short_by_a_restart_is_not_taken_up_and_raises_an_alarm(tmp_path):
    site = two_switches(tmp_path)
    site.order("approve", proposal="p")
    site.run(1)
    site.restart()
    site.run(30)
    assert (site.steps("tie"), site.steps("main")) == ([1], [])
    assert site.alarms("tie") == {"switching_stopped"}


def test_an_order_whose_switch_jams_ends_and_is_not_taken_up_when_it_frees():
    site = two_switches()
    site.disturb("jammed", "tie")
    site.order("approve", proposal="p")
    site.run(15)
    assert site.station.controller.sequence is None
    site.order("reset", "tie")
    site.mend("jammed", "tie")
    site.run(60)
    assert site.steps("main") == []


@pytest.mark.parametrize("name", ["tie", "main"])
def test_a_tag_on_any_of_its_switches_ends_an_order_even_if_it_is_soon_removed(name):
    site = two_switches()
    site.disturb("jammed", "tie")
    site.order("approve", proposal="p")
    site.run(2)
    site.order("tag", name, note="a crew")
    site.run(1)
    site.order("untag", name)
    site.mend("jammed", "tie")
    site.run(30)
    assert site.steps("main") == []
    assert f"{name} is tagged out" in site.log(kind="switching")[0]


@pytest.mark.parametrize("steps_before", [0, 1])
def test_an_approval_lapses_if_the_order_is_delayed(steps_before):
    site = two_switches()
    site.order("approve", proposal="p")
    site.run(steps_before)
    site.calendar_s = 3600
    site.run(30)
    assert (len(site.steps("tie")), site.steps("main")) == (steps_before, [])
    assert "the approval has lapsed" in site.log(kind="switching")[0]


@pytest.mark.parametrize("unseen", ["link", "crash"])
def test_a_switch_that_opened_unseen_may_have_tripped_and_is_locked_out(tmp_path, unseen):
    site = two_switches(tmp_path)
    site.disturb("link", "main") if unseen == "link" else site.crash()
    site.run(20)
    site.disturb("turn", "main", -1)
    site.run(20)
    site.mend("link", "main") if unseen == "link" else site.start()
    site.run(5)
    assert site.alarms("main") == {"uncommanded_move"}
