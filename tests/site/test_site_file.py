import pytest

from support import sites
from support.needs import REPOSITORY
from voltvar.site.load import load_site

TEXT = sites.NORTH.read_text()


def line_of(text, part):
    return next(number for number, line in enumerate(text.splitlines(), start=1) if part in line)


@pytest.mark.parametrize(
    "path", [sites.NORTH, REPOSITORY / "config" / "demo" / "site.yaml"], ids=lambda p: p.stem
)
def test_the_shipped_sites_pass(cli, path):
    checked = cli("check", path, "--json")
    assert (checked.status, checked.json["ok"]) == (0, True)


def test_the_mode_is_advisory_unless_given_and_paths_are_relative_to_the_file(tmp_path):
    data = sites.north()
    del data["mode"]
    site = load_site(sites.write(tmp_path / "site.yaml", data))
    assert (site.mode, site.state_dir) == ("advisory", tmp_path / "state")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_site_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = TEXT.replace("name: north", "name: São João").replace("\n", "\r\n")
    (tmp_path / "site.yaml").write_bytes(text.encode(encoding))
    site = load_site(tmp_path / "site.yaml")
    assert (site.name, site.tap_changers) == ("São João", load_site(sites.NORTH).tap_changers)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("inner_width_pct: 1.6", "inner_width_pct: 1.25", "hunts"),
        ("outer_width_pct: 5", "outer_width_pct: 1.5", "at least the inner width"),
        ("    delay_s: 30", "    dealy_s: 30", "did you mean delay_s"),
        ("    delay_s: 30", "    delay_s: -1", "greater than or equal to 0"),
        ("rated_a: 1000", "rated_a: .nan", "finite"),
        ("{min: -8, max: 8,", "{min: 8, max: -8,", "min must be below max"),
        ("raise: {table: coil", "raise: {table: input", "coil or holding"),
        ("{topic: north/t1}", "{topic: north/+}", "wildcards"),
        ("mode: auto", "mode: automatic", "'auto'"),
        ("format: 1", "format: 2", "reads format 1"),
        ("port: 5020", "port: 70000", "65535"),
    ],
)
def test_check_gives_the_line_and_the_cause_of_a_mistake(cli, tmp_path, old, new, cause):
    assert old in TEXT
    text = TEXT.replace(old, new)
    (tmp_path / "site.yaml").write_text(text)
    checked = cli("check", tmp_path / "site.yaml")
    assert checked.status == 2
    assert f"site.yaml, line {line_of(text, new)}" in checked.err
    assert cause in checked.err


def test_check_lists_every_mistake_at_once(cli, tmp_path):
    data = sites.add_tap_changer(sites.north(), "t1", inner_width_pct=1)
    data["tap_changers"][1]["modbus"]["unit"] = 1
    told = cli("check", sites.write(tmp_path / "site.yaml", data)).err
    assert all(cause in told for cause in ("used twice", "hunts"))


def test_two_devices_may_not_share_a_coil(cli, tmp_path):
    data = sites.add_tap_changer(sites.north(), "t2")
    data["tap_changers"][1]["modbus"]["unit"] = 1
    assert "one command would move both" in cli("check", sites.write(tmp_path / "site.yaml", data)).err


def test_check_finds_a_device_that_is_not_in_the_circuit(cli, tmp_path):
    data = sites.north(element="nowhere")
    data["supervisor"] = {"circuit": str(REPOSITORY / "config" / "demo" / "substation.dss")}
    checked = cli("check", sites.write(tmp_path / "site.yaml", data))
    assert checked.status == 2
    assert "line" in checked.err and "transformer.nowhere" in checked.err


@pytest.mark.parametrize("command", ["check", "run", "plant", "simulate"])
def test_a_missing_file_is_bad_input(cli, tmp_path, command):
    told = cli(command, tmp_path / "absent.yaml")
    assert told.status == 2
    assert "absent.yaml" in told.err


def test_the_simulator_refuses_a_site_whose_broker_is_not_on_this_machine(cli, tmp_path):
    data = sites.north() | {"mqtt": {"host": "broker.invalid"}}
    told = cli("plant", sites.write(tmp_path / "site.yaml", data))
    assert (told.status, "loopback only" in told.err) == (2, True)
