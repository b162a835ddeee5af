"""The settings that `init` carries over from a circuit's own controls."""

import pytest

from support import sites
from support.substation import EPOCH_S, Substation, capacitor, flat_north
from voltvar.control.signals import Refused
from voltvar.errors import InputError
from voltvar.site.load import load_site


def test_a_locked_tap_stays_for_the_relay_a_plan_and_an_operator():
    site = Substation(flat_north(locked=True)).settle()
    site.put_voltage(96)
    site.run(200)
    assert (site.sent, "standstill" in site.alarms()) == ([], False)
    assert not site.device().available(site.clock.now_s())
    site.order("mode", mode="manual")
    with pytest.raises(Refused, match="the site file locks it"):
        site.order("raise", "t1")


@pytest.mark.parametrize(("phase", "steps"), [(None, []), (1, [1]), (2, []), ("min", [1]), ("max", [-1])])
def test_the_relay_judges_the_phase_that_it_is_told_to(phase, steps):
    site = Substation(flat_north(sensed_phase=phase)).settle()
    site.disturb("silent", "t1")
    site.run(1)
    site.hear("north/t1", {"v_kv": 13.8, "i_a": 300, "v_phases_kv": [7.7, 7.97, 8.23]})
    site.run(2)
    assert site.steps() == steps


def test_under_reverse_flow_it_goes_to_neutral_after_its_delay_and_regulates_again_afterwards():
    site = Substation(flat_north(reverse_flow="neutral", reverse_threshold_kw=100, reverse_delay_s=60))
    site.run(1)
    site.put_voltage(96)
    site.settle()
    site.disturb("load", value=-0.2)
    site.run(50)
    assert site.position() > 1
    site.run(60)
    assert (site.position(), site.alarms()) == (0, {"reverse_flow"})
    site.mend("load")
    site.run(150)
    assert (site.voltage_pct(), site.alarms()) == (pytest.approx(100, abs=0.85), set())


def test_under_reverse_flow_it_can_have_a_law_of_its_own():
    site = Substation(flat_north(reverse_law={"no_load_pct": 102, "rated_load_pct": 106})).settle()
    site.disturb("load", value=-1.65)
    site.run(120)
    assert site.voltage_pct() == pytest.approx(102 + 4 * site.device().reading.i_a / 1000, abs=0.85)


def bank(**control):
    return Substation(flat_north() | {"capacitors": [capacitor(discharge_s=0, **control)]}).settle()


BY_KVAR = {"kvar_control": {"meter": "t1", "close_above_kvar": 3000, "open_below_kvar": 1500}}
BY_CURRENT = {"current_control": {"meter": "t1", "close_above_a": 400, "open_below_a": 200}}


@pytest.mark.parametrize("control", [BY_KVAR, BY_CURRENT])
def test_a_bank_follows_the_flow_at_another_meter_after_its_delay(control):
    site = bank(**control)
    for load, position in ((0.5, 0), (1, 0), (1.6, 1)):
        site.disturb("load", value=load)
        before = site.position("c1")
        site.run(55)
        assert site.position("c1") == before
        site.run(10)
        assert site.position("c1") == position


def test_a_bank_holds_while_the_meter_that_it_follows_is_silent():
    site = bank(**BY_KVAR)
    site.disturb("load", value=0.5)
    site.run(5)
    site.disturb("silent", "t1")
    site.run(100)
    assert (site.steps("c1"), "no good reading of kvar from t1" in site.device("c1").reason) == ([], True)


def test_voltage_thresholds_override_another_control():
    site = bank(**BY_KVAR, voltage_control={"close_below_pct": 99, "open_above_pct": 104, "delay_s": 5})
    site.disturb("load", value=0.5)
    site.put_voltage(98, "c1")
    site.run(100)
    assert site.steps("c1") == []


def test_a_bank_is_closed_during_its_hours_in_its_own_time_zone():
    hour = EPOCH_S % 86400 / 3600 + 9
    site = bank(time_control={"close_hour": hour + 1, "open_hour": hour - 2, "timezone": "Asia/Tokyo"})
    for hours, position in ((0, 0), (1, 1), (21, 1), (22, 0)):
        site.calendar_s = 3600 * hours
        site.run(3)
        assert site.position("c1") == position


@pytest.mark.parametrize(
    ("tap", "bank", "why"),
    [
        ({"reverse_delay_s": 60}, {}, "needs idle, neutral or a reverse_law"),
        (
            {"reverse_flow": "idle", "reverse_law": {"no_load_pct": 99, "rated_load_pct": 99}},
            {},
            "has no use",
        ),
        ({"sensed_phase": 1, "phases": 1}, {}, "needs three phases"),
        ({"same_bus_as": ["nobody"]}, {}, "nobody is not another meter"),
        ({"take_over": True}, {}, "needs the point auto"),
        ({}, BY_KVAR | BY_CURRENT, "give only one"),
        ({}, {"kvar_control": BY_KVAR["kvar_control"] | {"meter": "m9"}}, "m9 is not a meter"),
        ({}, {"time_control": {"close_hour": 7, "open_hour": 9, "timezone": "Mars"}}, "is not a time zone"),
    ],
)
def test_a_setting_that_could_not_act_is_refused(tmp_path, tap, bank, why):
    path = sites.write(tmp_path / "site.yaml", flat_north(**tap) | {"capacitors": [capacitor(**bank)]})
    with pytest.raises(InputError, match=why):
        load_site(path)
