"""The journal: what outlives a restart, and what happens when the disk or the file fails."""

import contextlib
import resource
import sqlite3
from dataclasses import replace
from pathlib import Path

import pytest

from support import sites
from support.substation import FLAT, HEARTBEAT, Substation, capacitor, flat_north, generator
from voltvar.control.guidance import Proposal, Retuning
from voltvar.control.signals import Command, Event, Move, Refused, Setpoint
from voltvar.daemon.journal import FILE_NAME, Batch, Journal, JournalError, JournalReader, Minute, TenMinutes
from voltvar.errors import InputError

DAY_S = 86400


def ask(folder, query):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        return database.execute(query).fetchall()


def outcomes(folder):
    return [row[0] for row in ask(folder, "SELECT outcome FROM commands")]


@pytest.fixture
def site(tmp_path):
    """With no busy bit, a slow motor and no delays, nothing but the journal prevents a second step."""
    data = sites.north(law=FLAT, delay_s=0, next_delay_s=0) | {"plant": {"motor_s": 8}}
    site = Substation(data, tmp_path)
    site.run(1)
    site.put_voltage(100)
    site.run(1)
    assert site.sent == []
    return site


def test_the_intent_is_on_the_disk_before_the_command_is_handed_out(site):
    site.put_voltage(98.75)
    (command,) = site.decide()
    assert ask(site.folder, "SELECT id, outcome FROM commands") == [(command.id, "intended")]


@pytest.mark.parametrize("calendar_s", [0, DAY_S, -DAY_S])
def test_a_command_in_doubt_that_was_executed_is_not_repeated_after_a_restart(site, calendar_s):
    site.put_voltage(98.75)
    site.decide()
    site.plant.move("t1", 1)
    site.calendar_s = calendar_s
    site.restart()
    assert outcomes(site.folder) == ["in_doubt"]
    site.run(60)
    assert (site.sent, outcomes(site.folder), site.device().operations) == ([], ["confirmed"], 1)


def test_a_command_in_doubt_that_never_left_is_written_off_before_a_new_one_is_decided(site):
    site.put_voltage(98.75)
    site.decide()
    site.restart()
    site.run(9)
    assert site.sent == []
    site.run(30)
    assert (site.steps(), outcomes(site.folder)) == ([1], ["not_executed", "confirmed"])


def test_after_a_restart_a_retained_reading_from_before_the_last_step_moves_nothing(site):
    site.put_voltage(98.75)
    site.run(8)
    (old,) = site.plant.messages()
    site.run(2)
    site.restart()
    site.disturb("silent", "t1")
    site.hear(*old, retained=True)
    site.run(5)
    assert site.device().fresh_reading(site.clock.now_s())
    assert site.steps() == [1]


def test_after_a_restart_nothing_is_commanded_until_the_device_has_been_read(site):
    site.put_voltage(95)
    site.disturb("link", "t1")
    site.restart()
    site.run(20)
    assert site.sent == []


def test_lockouts_tags_counters_modes_and_adopted_settings_outlive_a_restart(tmp_path):
    site = Substation(sites.add_tap_changer(flat_north(), "t2"), tmp_path).settle()
    wider = replace(site.device().site_settings, inner_width_pct=2.4)
    proposal = Proposal("p", "Widen", "Fewer steps", 1e9, Retuning("t1", wider, DAY_S))
    site.station.controller.carry_out(proposal, site.clock.now_s(), None)
    site.disturb("stuck", "t2")
    site.put_voltage(96)
    site.run(40)
    site.order("tag", "t1", note="work")
    site.order("mode", mode="manual")
    site.order("reduce", stage=2)
    operations, wear = site.device().operations, site.device().wear
    site.restart()
    site.run(2)
    tap, context = site.device(), site.station.controller.context
    assert (tap.operations, tap.operations_within(3600, site.clock.now_s())) == (operations, operations)
    assert tap.wear == wear > 0
    assert (tap.own_settings, context.mode, context.reduction_stage) == (wider, "manual", 2)
    assert (site.alarms("t1"), site.alarms("t2")) == ({"tagged"}, {"move_timeout"})


def test_an_interlock_within_its_hysteresis_outlives_a_restart(site):
    for v_pct in (79, 80.5):
        site.put_voltage(v_pct)
        site.run(2)
    site.restart()
    site.run(5)
    assert (site.sent, site.alarms()) == ([], {"undervoltage"})


@pytest.mark.parametrize("restarts", [False, True])
def test_a_device_left_out_of_the_site_file_has_its_tag_when_it_comes_back(tmp_path, restarts):
    both = sites.add_tap_changer(flat_north(), "t2")
    site = Substation(both, tmp_path).settle()
    site.order("tag", "t2", note="work")
    site.reload(flat_north())
    site.run(2)
    if restarts:
        site.restart()
    site.reload(both)
    assert site.device("t2").tag == "work (operator)"


@contextlib.contextmanager
def full_disk():
    """The kernel refuses every write of this process to a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_stops_commands_and_the_heartbeat_until_there_is_room(tmp_path):
    site = Substation(
        flat_north(modbus=sites.stepped_points(1) | {"heartbeat": HEARTBEAT}), tmp_path
    ).settle()
    site.put_voltage(97)
    with full_disk():
        site.run(30)
        found = (site.steps(), site.alarms(None), site.device().wants_heartbeat(site.clock.now_s()))
    assert found == ([], {"journal_failed"}, False)
    site.run(30)
    assert (site.steps(), site.alarms(None)) == ([1, 1], set())
    assert any(text.startswith("journal_failed raised") for text in site.log(kind="alarm"))


def test_on_a_full_disk_an_operator_is_told_what_was_not_done_or_not_stored(site):
    site.order("mode", mode="manual")
    with full_disk():
        with pytest.raises(Refused, match="the journal cannot be written"):
            site.order("raise", "t1")
        told = site.order("tag", "t1", note="work")
    assert "a restart would undo this" in told
    site.run(1)
    site.restart()
    assert (site.sent, site.device().tag) == ([], "work (operator)")


def test_a_disk_that_is_full_at_the_first_start_leaves_no_false_damage_behind(tmp_path):
    with pytest.raises(JournalError, match=FILE_NAME), full_disk():
        Journal(tmp_path)
    assert Journal(tmp_path).set_aside is None


def overwrite(path, start, data):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data)


DAMAGE = {
    "header": lambda path: overwrite(path, 0, b"not a database, at all"),
    "pages": lambda path: overwrite(path, 4096, b"\xff" * 20_000),
    "cut_short": lambda path: path.write_bytes(path.read_bytes()[:6000]),
    "emptied": lambda path: path.write_bytes(b""),
    "no_table": lambda path: ask(path.parent, "DROP TABLE state"),
    "no_json": lambda path: ask(path.parent, "UPDATE state SET json = '{'"),
    "other_json": lambda path: ask(path.parent, "UPDATE state SET json = '[1]'"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_kept_and_every_device_waits_for_an_operator(site, damage):
    site.crash()
    DAMAGE[damage](site.folder / FILE_NAME)
    damaged = (site.folder / FILE_NAME).read_bytes()
    site.start()
    site.put_voltage(98.75)
    site.run(1)
    assert site.alarms(None) == {"journal_damaged"}
    site.restart()
    site.run(20)
    assert (site.sent, site.alarms()) == ([], {"state_lost"})
    (kept,) = site.folder.glob("journal-damaged-*.sqlite")
    assert kept.read_bytes() == damaged
    site.order("reset", "t1")
    site.run(20)
    assert site.steps() == [1]


def test_a_kill_just_after_a_damaged_file_was_set_aside_does_not_hide_the_loss(site):
    site.crash()
    DAMAGE["header"](site.folder / FILE_NAME)
    Journal(site.folder).close()
    site.start()
    site.run(1)
    assert site.alarms() == {"state_lost"}


def test_damage_met_while_running_starts_a_new_file_from_the_state_in_memory(tmp_path):
    site = Substation(sites.add_tap_changer(flat_north(), "t2"), tmp_path).settle()
    site.order("tag", "t2", note="work")
    ask(tmp_path, "PRAGMA wal_checkpoint(TRUNCATE)")
    overwrite(tmp_path / FILE_NAME, 4096, b"\xff" * 20_000)
    site.put_voltage(97)
    site.run(30)
    assert site.steps() == [1, 1]
    assert any(text.startswith("journal_damaged raised") for text in site.log(kind="alarm"))
    assert len(list(tmp_path.glob("journal-damaged-*.sqlite"))) == 1
    site.restart()
    assert (site.device("t2").tag, site.device("t2").lockout) == ("work (operator)", None)


def test_a_second_daemon_on_the_same_state_refuses_to_start(bench, cli):
    bench.write_site(sites.north())
    bench.daemon()
    second = cli("run", bench.site)
    assert second.status == 1
    assert "another voltvar daemon is already running" in second.err
    assert bench.get("/healthz").status_code == 200


def test_a_journal_from_a_later_release_is_refused_and_left_as_it_is(site):
    site.crash()
    ask(site.folder, "PRAGMA user_version = 99")
    before = (site.folder / FILE_NAME).read_bytes()
    for _ in range(2):
        with pytest.raises(InputError, match="is in format 99, from a later release"):
            site.start()
    assert (site.folder / FILE_NAME).read_bytes() == before


def test_a_journal_in_format_1_opens_with_all_its_state(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript(Path(__file__).with_name("journal_format_1.sql").read_text())
    site = Substation(flat_north() | {"capacitors": [capacitor()], "generators": [generator()]}, tmp_path)
    tap, bank = site.device("t1"), site.device("c1")
    assert site.station.journal.set_aside is None
    assert (tap.moving, tap.own_settings.inner_width_pct) == (True, 2.0)
    assert (bank.tag, bank.lockout.code, bank.operations) == ("blown fuse (operator)", "uncommanded_move", 1)
    assert site.device("g1").held == Setpoint(200, 100)
    assert site.alarms(None) == {"voltage_reduction"}
    assert site.station.controller.context.next_command_id == 12
    with JournalReader.open(tmp_path) as journal:
        assert journal.log(kind="command")[0].text.startswith("move from 1 to 2 (in doubt)")
        assert (len(journal.minutes("t1")), len(journal.ten_minutes("t1"))) == (2, 1)


def test_retention_drops_detail_first_and_never_frees_a_command_id(tmp_path):
    journal, batch, today = Journal(tmp_path), Batch(), 1000
    for age in (500, 100, 1):
        at_s = (today - age) * DAY_S
        for action in (Move(0, 1), Setpoint(0, 100)):
            batch.commands.append((at_s, Command(len(batch.commands) + 1, "t1", action, "why")))
        batch.events.append((at_s, Event("order", None, "text")))
        batch.minutes.append(Minute("t1", at_s, 100, None, None, None, 0, None))
        batch.ten_minutes.append(TenMinutes("t1", at_s, 100))
    journal.write(batch)
    journal.prune("t1", today * DAY_S, 400)
    assert ask(tmp_path, "SELECT id FROM commands ORDER BY id") == [(3,), (5,), (6,)]
    tables = ("events", "minutes", "ten_minutes")
    assert [ask(tmp_path, f"SELECT count(*) FROM {table}")[0][0] for table in tables] == [2, 1, 2]
    journal.prune("t1", 2 * today * DAY_S, 400)
    journal.close()
    assert Journal(tmp_path).next_command_id == 7


def test_a_running_station_applies_the_sites_retention(tmp_path):
    site = Substation(flat_north() | {"journal": {"retention_days": 2}}, tmp_path).settle()
    site.calendar_s = 3 * DAY_S
    site.run(1)
    assert [
        minute.time_s > site.clock.wall_s() - 60 for minute in site.station.journal.reader.minutes("t1")
    ] == [True]


def test_a_note_that_is_no_valid_text_does_not_jam_the_journal(site, caplog):
    # pytest-xdist cannot carry a captured log with such text in it.
    caplog.set_level("ERROR", "voltvar")
    site.order("tag", "t1", note="half a pair \ud83d")
    assert site.log(kind="order") == ["tag out t1: half a pair ?"]
