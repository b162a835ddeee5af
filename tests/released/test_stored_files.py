"""What a release stored opens whole: its site file, its journal and its logins."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from voltvar.console.users import password_matches, read_users
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import FILE_NAME, VERSION, Journal, JournalReader
from voltvar.daemon.station import Station
from voltvar.site.load import load_site

STORED = Path(__file__).with_name("stored")
TABLES = ("commands", "events", "state", "minutes", "ten_minutes")
STOPPED_S = 1_728_000_740


@pytest.fixture
def site(tmp_path):
    for folder, names in (
        (tmp_path, "site.yaml feeder.dss"),
        (tmp_path / "state", f"{FILE_NAME} users.json"),
    ):
        folder.mkdir(exist_ok=True)
        for name in names.split():
            shutil.copy(STORED / name, folder)
    return load_site(tmp_path / "site.yaml")


def contents(site):
    with contextlib.closing(sqlite3.connect(site.state_dir / FILE_NAME)) as database:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        return version, {table: database.execute(f"SELECT * FROM {table}").fetchall() for table in TABLES}


def test_the_site_file_passes_the_check_and_keeps_its_settings(site, cli):
    assert cli("check", site.state_dir.parent / "site.yaml").status == 0
    (regulator,) = site.tap_changers
    assert (regulator.law.no_load_pct, regulator.delay_s, regulator.modbus.port) == (100.84, 45, 5020)
    assert [each.id for each in site.metered() if each.is_metered][:4] == ["reg", "bank", "sun", "head"]
    assert (site.supervisor.objective, site.generators[0].commandable) == ("losses", True)


def test_the_upgrade_keeps_every_row_of_the_journal(site):
    version, before = contents(site)
    with JournalReader.open(site.state_dir) as reader:
        log = reader.log(routine_setpoints=True)
    with contextlib.closing(Journal(site.state_dir)) as journal:
        assert (journal.set_aside, journal.reader.log(routine_setpoints=True)) == (None, log)
    upgraded, after = contents(site)
    assert (version, upgraded) == (1, VERSION)
    for table, rows in before.items():
        assert rows and [row[: len(rows[0])] for row in after[table]] == rows


def test_a_station_starts_with_the_commands_tags_and_lock_outs(site):
    clock = Clock()
    clock.follow(STOPPED_S + 60)
    with contextlib.closing(Journal(site.state_dir)) as journal:
        devices = Station(site, journal, clock).controller.devices
        commands = journal.reader.log(kind="command")
    assert (devices["reg"].lockout.code, devices["reg"].mode) == ("move_timeout", "manual")
    assert (devices["bank"].tag, devices["bank"].operations) == ("blown fuse, crew on site (night-shift)", 1)
    assert [(each.device, each.text.partition(":")[0], each.user) for each in commands] == [
        ("reg", "move from 6 to 7 (failed)", "night-shift"),
        ("bank", "move from 0 to 1 (confirmed)", None),
    ]


def test_each_login_keeps_its_role_and_its_password(site):
    users = read_users(site.state_dir)
    assert {name: user.role for name, user in users.items()} == {
        "night-shift": "operator",
        "sala de operação": "viewer",
    }
    assert password_matches(users["night-shift"], "a long password")
    assert password_matches(users["sala de operação"], "another password")
    assert not password_matches(users["night-shift"], "another password")
