"""What the station tells an operator: previews of orders, the list of alarms, and reasons in words."""

import math

import pytest

from support.substation import Substation, capacitor, flat_north
from voltvar.control.guidance import Plan, TapGuide
from voltvar.control.orders import Order, preview
from voltvar.daemon.sentences import as_sentence

THRESHOLDS = {"close_below_pct": 90, "open_above_pct": 102}


@pytest.fixture
def site():
    site = Substation(flat_north() | {"capacitors": [capacitor(voltage_control=THRESHOLDS)]})
    site.run(40)
    return site


def previewed(site, action, device=None, **fields):
    return preview(site.station.controller, Order(action, "operator", device, **fields), site.clock.now_s())


def test_a_preview_gives_from_to_and_the_voltage_expected(site):
    site.order("mode", mode="manual")
    shown = previewed(site, "raise", "t1")
    site.order("raise", "t1")
    site.run(5)
    assert (shown.from_position + 1, shown.to_position) == (site.position(),) * 2
    assert shown.to_pct == pytest.approx(site.voltage_pct(), abs=0.1)


def test_going_to_auto_names_the_devices_that_only_looked_to_be_in_manual_and_will_move(site):
    site.order("mode", mode="manual")
    site.put_voltage(104)
    site.run(2)
    assert [name for name, _ in previewed(site, "mode", mode="auto").will_move] == ["t1", "c1"]
    site.order("mode", "c1", mode="manual")
    shown = previewed(site, "mode", mode="auto")
    assert shown.released == ("t1",)
    ((_, move),) = shown.will_move
    assert move == f"would lower, from {site.device().reading.v_pct:.1f}% towards 100.0%"


def test_a_tag_is_a_state_that_needs_no_acknowledgement_and_goes_with_the_tag(site):
    site.order("tag", "t1", note="work")
    site.run(1)
    assert [(each.is_state, each.state) for each in site.station.alarms] == [(True, "acknowledged")]
    site.order("untag", "t1")
    site.run(1)
    assert list(site.station.alarms) == []


def test_active_alarms_come_before_cleared_ones_of_any_priority(site):
    site.disturb("fuse", "c1", duration_s=3)
    site.disturb("local", "t1")
    site.run(6)
    assert [each.code for each in site.station.alarms] == ["local", "undervoltage"]


def test_a_shelved_alarm_keeps_who_shelved_it_and_why(site):
    site.disturb("local", "t1")
    site.run(1)
    site.station.alarms.shelve("t1", "local", 600, "operator", site.clock.wall_s(), "a crew is there")
    (alarm,) = site.station.alarms
    assert (alarm.shelved_by, alarm.shelved_reason) == ("operator", "a crew is there")
    assert site.log(text="shelved for 10 minutes (a crew is there)")


def test_under_a_plan_the_reason_gives_its_position_and_range(site):
    site.station.controller.adopt_plan(
        Plan(math.inf, "a test", {"t1": TapGuide(*[site.position()] * 2, 96, 102)})
    )
    site.run(2)
    assert site.device().reason.startswith(
        f"the plan has position {site.position()} and a range of 96.00 to 102.00%"
    )
    assert "wanted" not in site.device().reason


def test_advisory_says_what_it_would_do(site):
    site.order("mode", mode="advisory")
    site.put_voltage(96)
    for _ in range(8):
        site.run(1)
        assert site.device().reason.startswith("would raise: ")


@pytest.mark.parametrize(
    ("kind", "text", "sentence"),
    [
        ("alarm", "end_tap raised: it is at 8", "The “end tap” alarm was raised: it is at 8."),
        ("alarm", "link_lost cleared: no reply", "The “link lost” alarm cleared: no reply."),
        (
            "command",
            "move from 1 to 2 (not sent): it is low",
            "It was told to move from 1 to 2. It was not sent. The reason: it is low.",
        ),
        ("refusal", "roll_back refused: t1 has none", "An order to roll back was refused: t1 has none."),
        ("lockout", "locked out: it jammed", "It is locked out: it jammed."),
        ("plan", "reg1a stands", "reg1a stands."),
    ],
)
def test_an_entry_of_the_journal_becomes_a_sentence(kind, text, sentence):
    assert as_sentence(kind, text) == sentence
