import io
import stat

import pytest

from support import sites
from support.console import PASSWORD
from voltvar.console.guessing import Brake
from voltvar.console.users import FILE_NAME, password_matches, read_users


@pytest.fixture
def user(cli, tmp_path, monkeypatch):
    site = sites.write(tmp_path / "site.yaml", sites.north())

    def run(action, *arguments, password=PASSWORD):
        monkeypatch.setattr("sys.stdin", io.StringIO(password + "\r\n"))
        return cli("user", action, site, *arguments, "--json")

    return run


def test_logins_are_added_listed_and_removed(user, tmp_path):
    assert user("list").json == {"users": {}}
    user("add", "day", "--role", "operator")
    assert user("add", "wall").json == {"users": {"day": "operator", "wall": "viewer"}}
    assert user("remove", "wall").json == {"users": {"day": "operator"}}
    path = tmp_path / "state" / FILE_NAME
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "$argon2id$" in path.read_text() and PASSWORD not in path.read_text()


def test_a_password_changes_only_with_replace_and_keeps_the_role(user, tmp_path):
    user("add", "day", "--role", "operator")
    assert user("add", "day", password="subesta\u00e7\u00e3o norte").status == 2
    assert user("add", "day", "--replace", password="subesta\u00e7\u00e3o norte").json["users"] == {
        "day": "operator"
    }
    day = read_users(tmp_path / "state")["day"]
    assert password_matches(day, "subestac\u0327a\u0303o norte") and not password_matches(day, PASSWORD)


@pytest.mark.parametrize(
    ("arguments", "password", "told"),
    [
        (("add", "day"), "short", "10 to 256"),
        (("add", " day"), PASSWORD, "no space"),
        (("add",), PASSWORD, "give the name"),
        (("remove", "day"), "", "no login called day"),
        (("list", "--role", "viewer"), "", "only for add"),
    ],
)
def test_mistakes_are_named(user, arguments, password, told):
    outcome = user(*arguments, password=password)
    assert outcome.status == 2 and told in outcome.err


@pytest.mark.parametrize(("text", "told"), [("{", "is damaged"), ('{"format": 2}', "format 2")])
def test_a_file_that_cannot_be_understood_is_left_alone(user, tmp_path, text, told):
    path = tmp_path / "state" / FILE_NAME
    path.parent.mkdir()
    path.write_text(text)
    outcome = user("add", "day")
    assert outcome.status == 2 and told in outcome.err and FILE_NAME in outcome.err
    assert path.read_text() == text


def test_a_patient_guesser_gets_few_tries_in_a_day():
    brake, now_s, tries = Brake(), 0.0, 0
    while (now_s := now_s + brake.wait_s("here", "day", now_s)) < 86400:
        brake.fail("here", "day", now_s)
        tries += 1
    assert tries < 120
    assert brake.wait_s("here", "day", now_s + 3600) == 0


def test_the_brake_counts_by_address_and_by_name():
    brake = Brake()
    for number in range(50):
        brake.fail("here", f"name {number}", 0)
        brake.fail(f"address {number}", "day", 0)
    assert brake.wait_s("here", "night", 1) > 0 and brake.wait_s("there", "day", 1) > 0
    assert brake.wait_s("there", "night", 1) == 0
