"""From MQTT payloads to readings."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import sites
from support.substation import FLAT
from voltvar.control.signals import Fault, Reading
from voltvar.daemon.clock import Clock
from voltvar.daemon.inbox import Inbox
from voltvar.daemon.journal import Journal
from voltvar.daemon.station import Station
from voltvar.field.mqtt.intake import Intake

NOON_S = 1768478400


def intake(**changes):
    return Intake(sites.validated(sites.north(**changes)))


def hear(intake, message, *, topic="north/t1", at_s=0.0, wall_s=None, retained=False):
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    found = list(intake.accept(topic, payload, retained, at_s, wall_s or NOON_S + at_s))
    return found[0][1] if found else None


def message(after_s=0.0, **changes):
    return {"time": NOON_S + after_s, "v_kv": 13.8, "i_a": 420, "p_kw": 9600, "q_kvar": 2900} | changes


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-01-15T12:00:00.000Z", "2026-01-15T12:00:00Z", "2026-01-15 12:00:00",
        "2026-01-15T09:00:00-03:00", "2026-01-15T12:00:00.000000000Z", NOON_S, NOON_S * 1000, str(NOON_S),
    ],
)  # fmt: skip
def test_a_reading_is_as_old_as_its_stamp_in_any_usual_form(stamp):
    assert hear(intake(), message(time=stamp), at_s=2) == Reading(0, 100, 420, 9600, 2900)


def test_paths_units_and_scales_are_mapped():
    mapping = {
        "topic": "north/t1",
        "time_path": "meta.at",
        "voltage": {"path": "$.values[0].mag", "unit": "V", "scale": 120},
        "current": {"path": "values.1.mag", "unit": "kA"},
        "active_power": {"path": "p", "unit": "MW", "scale": -1},
        "reactive_power": None,
    }
    sent = {"meta": {"at": NOON_S - 1}, "values": [{"mag": 115}, {"mag": "0.5"}], "p": -9.6, "q_kvar": 1}
    reading = hear(intake(measurements=mapping), sent)
    assert (reading.at_s, reading.i_a, reading.p_kw, reading.q_kvar) == (-1, 500, 9600, None)
    assert reading.v_pct == pytest.approx(100)


def test_bare_values_on_topics_of_their_own_count_only_while_all_are_fresh():
    taken = intake(measurements={"voltage": {"topic": "v"}, "current": {"topic": "i"}})
    assert hear(taken, b"13.8", topic="v") == Fault("nothing fresh has come on i")
    assert hear(taken, b" 420\n", topic="i", at_s=1) == Reading(0, 100, 420)
    assert hear(taken, b"13.8", topic="v", at_s=12) == Fault("nothing fresh has come on i")


def test_a_missing_current_is_worked_out_from_the_power():
    assert hear(intake(), {"v_kv": 13.8, "p_kw": 9600, "q_kvar": 2900}).i_a == pytest.approx(419.6, abs=0.1)


def test_a_relay_that_idles_under_reverse_flow_takes_no_reading_without_the_power():
    assert hear(intake(reverse_flow="idle"), {"v_kv": 13.8, "i_a": 420}) == Fault("it has no p_kw")


def test_repeated_late_old_and_future_readings_are_skipped_while_a_good_one_stands():
    taken = intake()
    assert hear(taken, message())
    for sent in (message(), message(-1, v_kv=12), message(-60, v_kv=12), message(60, v_kv=12)):
        assert hear(taken, sent, at_s=1) is None
    assert +taken.rejected == {"out_of_order": 2, "old": 1, "future": 1}


def test_readings_that_share_a_whole_second_are_all_taken_and_dated_at_its_start():
    taken = intake()
    first, second = hear(taken, message(), at_s=0.1), hear(taken, message(v_kv=13), at_s=0.9)
    assert first.at_s < second.at_s < 0.001


@pytest.mark.parametrize("sent", [message(-3600), {"v_kv": 13.8, "i_a": 420}])
def test_a_retained_reading_counts_only_with_a_fresh_stamp(sent):
    assert isinstance(hear(intake(), sent, retained=True), Fault)
    assert isinstance(hear(intake(), message(), retained=True), Reading)


def test_when_every_clock_is_set_back_the_next_reading_is_taken():
    taken = intake()
    hear(taken, message())
    assert hear(taken, message(-3600), at_s=1, wall_s=NOON_S - 3600).at_s == 1


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (b"", "malformed"),
        (b"\xff\xfe\x00", "malformed"),
        (b"[" * 60_000, "malformed"),
        (message(padding="x" * 70_000), "oversized"),
        (message(v_kv=float("nan")), "invalid"),
        (message(v_kv=10**400), "invalid"),
        (message(v_kv=True), "invalid"),
        (message(v_kv=-13.8), "invalid"),
        (message(i_a=None), "invalid"),
        (message(time="noon"), "invalid"),
        ([13.8], "invalid"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_payload_blocks_its_meter_until_a_good_one_comes(sent, cause):
    taken = intake()
    assert isinstance(hear(taken, sent), Fault)
    assert +taken.rejected == {cause: 1}
    assert isinstance(hear(taken, message(1), at_s=1), Reading)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("01:-TZ.e", max_size=12),
    st.lists,
    max_leaves=4,
)


@given(st.dictionaries(st.sampled_from([*message(), "v_phases_kv"]), JSON))
def test_no_payload_raises(changes):
    assert isinstance(hear(intake(), message() | changes), Reading | Fault)


def test_a_flood_is_cut_down_to_its_latest_message():
    station = Station(sites.validated(sites.north(law=FLAT)), Journal(None), Clock())
    inbox = Inbox(station, lambda _: None)
    for count in range(5001):
        inbox.receive("north/t1", json.dumps({"v_kv": 13.8, "i_a": count}).encode(), False)
    inbox.release()
    assert inbox.intake.accepted < 1000
    assert station.controller.points["t1"].reading.i_a == 5000
