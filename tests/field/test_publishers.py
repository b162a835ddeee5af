"""MQTT messages as other people's gateways write them."""

import json

import pytest

from support import sites
from voltvar.control.signals import Fault, Reading
from voltvar.field.mqtt.intake import Intake
from voltvar.site.measurements import split_path

NOON_S = 1768478400
PLAIN = {"time": NOON_S, "v_kv": 13.8, "i_a": 420, "p_kw": 9600, "q_kvar": 2900}


def intake(**measurements):
    return Intake(sites.validated(sites.north(measurements={"topic": "t"} | measurements)))


def hear(taken, message, at_s=0.0, *, topic="t", retained=False, wall_s=NOON_S):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    found = list(taken.accept(topic, payload, retained, at_s, wall_s + at_s))
    return found[0][1] if found else None


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ({"time_path": "timestmp"}, "timestmp"),
        ({"active_power": {"path": "power.kw"}}, "power.kw"),
        ({"reactive_power": {"path": "Q"}}, "Q"),
        ({"current": {"path": "amps"}}, "amps"),
        ({"phase_voltages": {"path": "phases"}}, "phases"),
        ({"quality_path": "qualty"}, "qualty"),
        ({"voltage": {"path": "v_kv", "time_path": "at"}}, "at"),
    ],
)
def test_a_path_that_was_given_and_matches_nothing_is_a_bad_reading(setting, named):
    found = hear(intake(**setting), PLAIN)
    assert isinstance(found, Fault) and found.reason.endswith(named)


@pytest.mark.parametrize(
    ("path", "steps"),
    [
        ("$.a.b[0]", ("a", "b", "0")),
        ('a["bus.1"].v', ("a", "bus.1", "v")),
        ("'bus.1'.v", ("bus.1", "v")),
        ("tags[name=Sub.Bus 1.V].value", ("tags", "name=Sub.Bus 1.V", "value")),
        ('[id="a]b"].v', ("id=a]b", "v")),
    ],
)
def test_paths(path, steps):
    assert split_path(path) == steps


def tags(*names):
    values = {"bus1": 13.8, "bus2": 12.0}
    return {"i_a": 1, "tags": [{"name": name, "value": values[name]} for name in names]}


def test_an_item_is_chosen_by_its_name_wherever_it_stands():
    taken = intake(voltage={"path": "tags[name=bus1].value"})
    assert {hear(taken, tags(*order)).v_pct for order in (["bus1", "bus2"], ["bus2", "bus1"])} == {100}
    assert hear(taken, tags("bus2")) == Fault("it has no tags[name=bus1].value")
    assert hear(taken, tags("bus1", "bus1")) == Fault("it has 2 items with name=bus1")


def test_an_item_taken_by_its_place_is_refused_when_another_stands_there():
    taken = intake(voltage={"path": "tags[0].value"})
    assert hear(taken, tags("bus1", "bus2")).v_pct == 100
    assert "name=bus2; choose it by its name" in hear(taken, tags("bus2", "bus1")).reason


@pytest.mark.parametrize(
    ("good", "quality", "taken"),
    [(None, "Good", True), (None, True, True), (None, 192, True), (None, 0, False), (None, "BAD", False),
     (None, None, False), ([0], 0, True), ([0], False, False), ([0], 192, False)],
)  # fmt: skip
def test_bad_quality_is_never_a_value(good, quality, taken):
    found = hear(intake(quality_path="q", **({"good": good} if good else {})), PLAIN | {"q": quality})
    assert isinstance(found, Reading if taken else Fault)


def test_each_phase_under_its_own_key_shows_a_dead_one():
    phases = {f"voltage_{phase}": {"path": f"V{phase}", "unit": "V"} for phase in "abc"}
    reading = hear(intake(**phases), {"Va": 7967.4, "Vb": 7967.4, "Vc": 0, "i_a": 1})
    assert (*reading.phases_pct, reading.v_pct) == pytest.approx((100, 100, 0, 66.67), abs=0.01)
    assert hear(intake(**phases), {"Va": 7967, "Vb": 7967, "i_a": 1}) == Fault("it has no Vc")


@pytest.mark.parametrize(
    "stamp", [NOON_S * 10**6, NOON_S * 10**9, str(NOON_S * 10**9), "2026-01-15 09:00:00"]
)
def test_stamps_in_finer_units_or_local_time(stamp):
    reading = hear(intake(time_zone="America/Sao_Paulo"), PLAIN | {"time": stamp}, at_s=2)
    assert reading.at_s == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("wall_s", [1793511000, 1793514600], ids=["first", "second"])
def test_the_hour_that_comes_twice_is_read_as_the_present_one(wall_s):
    message = PLAIN | {"time": "2026-11-01T01:30:00"}
    assert hear(intake(time_zone="America/New_York"), message, wall_s=wall_s).at_s == 0


def test_a_decimal_comma_is_read_unless_it_could_part_thousands():
    assert hear(intake(), PLAIN | {"v_kv": "13,8"}).v_pct == 100
    assert hear(intake(voltage={"topic": "t"}, topic=None), b"13,8").v_pct == 100
    assert "two ways" in hear(intake(), PLAIN | {"i_a": "1,200"}).reason
    reading = hear(intake(decimal_comma=True), PLAIN | {"v_kv": "13,800", "p_kw": "9.600,5"})
    assert (reading.v_pct, reading.p_kw) == (100, 9600.5)


def test_a_publisher_that_sends_only_changes_is_believed_for_its_stated_time():
    taken = intake(hold_s=300)
    hear(taken, {"v_kv": 13.8, "i_a": 420})
    assert hear(taken, {"i_a": 500}, at_s=100) == Reading(100, 100, 500)
    # Dated a little back, so that it cannot pass for the effect of a step that was just made.
    assert list(taken.renew(200)) == [("t1", Reading(195, 100, 500))]
    assert list(taken.renew(411)) == []


@pytest.mark.parametrize("missed", [b"{", {"time": 5, "v_kv": 12}, {"v_kv": None}, None])
def test_a_held_value_is_dropped_when_a_change_may_have_been_missed(missed):
    taken = intake(hold_s=300)
    hear(taken, {"v_kv": 13.8, "i_a": 420})
    if missed is None:
        taken.forget_held()
    else:
        hear(taken, missed, at_s=1)
    assert list(taken.renew(2)) == []
    assert isinstance(hear(taken, {"i_a": 400}, at_s=3), Fault)


def test_a_bellwether_may_be_minutes_late():
    meter = {"id": "b1", "bus": "x", "nominal_kv": 0.24, "phases": 1, "measurements": {"topic": "ami"}}
    taken = Intake(sites.validated(sites.north() | {"bellwethers": [meter]}))
    assert hear(taken, {"time": NOON_S, "v_kv": 0.24}, at_s=1200, topic="ami") == Reading(0, 100)
