"""The API of one running daemon, on the smallest site."""

import csv
import io
import json
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from support import sites
from support.console import PASSWORD, Api, add_users
from support.wire import Bench, wait_for
from voltvar.console.users import FILE_NAME, changing_users
from voltvar.daemon.journal import Batch, Journal, Minute, TenMinutes

pytestmark = pytest.mark.xdist_group("api")

OPEN_PATHS = {"/healthz", "/readyz", "/metrics", "/api/session"}


def record_a_day(state_dir):
    """100 ten-minute values, of which 4 are precarious by PRODIST, and half an hour of samples."""
    start_s = time.time() // 600 * 600 - 101 * 600
    tens = [TenMinutes("t1", start_s + 600 * n, 100, 92 if n < 4 else 100, 100) for n in range(100)]
    minutes = [Minute("t1", start_s + 60 * n, 99.5, 400, 9000, 2000, 3, 101.6) for n in range(30)]
    journal = Journal(state_dir)
    journal.write(Batch(ten_minutes=tens, minutes=minutes))
    journal.close()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("api")) as bench:
        bench.write_site(sites.north() | {"mode": "manual"})
        bench.state = bench.folder / "state"
        record_a_day(bench.state)
        add_users(bench.state, day="operator", night="operator", wall="viewer")
        bench.plant("--broker")
        bench.process = bench.daemon("--log-json")
        wait_for(bench.ready)
        yield bench


@pytest.fixture
def client(site):
    def make(name=None):
        api = site.enter_context(Api(site.url))
        if name:
            api.log_in(name).raise_for_status()
        return api

    return make


def test_every_route_in_the_description_is_guarded(client):
    stranger, viewer = client(), client("wall")
    paths = stranger.get("/api/openapi.json").json()["paths"]
    assert "/api/demo/trouble" not in paths and len(paths) > 15
    for path, methods in paths.items():
        for method in () if path in OPEN_PATHS else methods:
            assert stranger.request(method, path, json={}).status_code == 401, path
            assert (viewer.request(method, path, json={}).status_code == 403) == (method != "get"), path
    for path in (*OPEN_PATHS, "/"):
        assert stranger.get(path).status_code == 200
    assert "default-src 'none'" in stranger.get("/").headers["content-security-policy"]
    assert client("day").post("/api/demo/trouble", json={"kind": "cloud"}).status_code == 404


def test_a_selection_moves_nothing_and_is_confirmed_once_by_its_owner(site, client):
    day, night = client("day"), client("night")
    before = day.device("t1")["position"]
    first, second = day.select("raise", device="t1"), night.select("raise", device="t1")
    assert night.confirm(first).status_code == 409
    assert site.journal("SELECT * FROM commands") == []
    assert day.confirm(first).json() == {"summary": "raise t1 by one step"}
    assert day.confirm(first).status_code == 409
    wait_for(lambda: (found := day.device("t1"))["position"] == before + 1 and not found["moving"])
    assert "changed since it was selected" in night.confirm(second).json()["detail"]
    assert site.journal("SELECT user, to_position FROM commands") == [("day", before + 1)]


def test_the_interlocks_are_asked_again_at_the_confirmation(client):
    day, night = client("day"), client("night")
    selected, cancelled = day.select("lower", device="t1"), day.select("reduce", stage=1)
    night.order("tag", device="t1", note="=1+1")
    assert "tagged out" in day.confirm(selected).json()["detail"]
    assert day.select("lower", device="t1")["allowed"] is False
    night.order("untag", device="t1")
    day.delete(f"/api/commands/{cancelled['selection']}")
    assert day.confirm(cancelled).status_code == 409
    refusals = day.read("events", kind="refusal", text="LOWER")["entries"]
    assert [entry["user"] for entry in refusals] == ["day", "day"]


def test_the_export_keeps_a_formula_as_text(site, client):
    add_users(site.state, **{"=cmd()": "viewer"})
    api = client("=cmd()")
    text = wait_for(lambda: (found := api.get("/api/events.csv?text=cmd").text).count("\n") > 1 and found)
    assert next(csv.DictReader(io.StringIO(text)))["user"] == "'=cmd()"
    assert api.read("events", limit=1)["more"] is True


@pytest.mark.parametrize(
    "body",
    [
        '{"action": "explode"}',
        '{"action": "setpoint", "q_kvar": NaN}',
        '{"action": "tag", "device": "t1", "note": "\\ud800"}',
        '{"action": "raise", "device": "t1", "user": "night"}',
        '{"action": "raise", "\\ud800": 1}',
        "[",
    ],
)
def test_a_bad_command_is_refused_in_words(client, body):
    reply = client("day").post("/api/commands", content=body, headers={"content-type": "application/json"})
    assert reply.status_code == 422 and isinstance(reply.json()["detail"], str)


def test_another_site_and_a_large_body_are_refused(site, client):
    api, command = client("day"), {"action": "reduce", "stage": 1}
    for headers in (
        {"Origin": "http://elsewhere.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert api.post("/api/commands", json=command, headers=headers).status_code == 403
    assert api.post("/api/commands", json=command, headers={"Origin": site.url}).status_code == 200
    assert api.post("/api/commands", json=command | {"note": "x" * 20_000}).status_code == 413


def test_guessing_is_slowed_even_when_sent_together_and_shuts_no_one_else_out(site, client):
    add_users(site.state, guessed="operator")
    api = client()
    with ThreadPoolExecutor(7) as pool:
        statuses = sorted(pool.map(lambda n: api.log_in("guessed", f"guess {n}").status_code, range(7)))
    assert statuses == [401] * 5 + [429] * 2
    held = api.log_in("guessed")
    assert held.status_code == 429 and int(held.headers["retry-after"]) > 0
    assert api.log_in("day").status_code == 200
    assert site.metric("voltvar_logins_total", outcome="throttled") == 3


def test_logging_out_a_new_password_and_removal_each_end_a_login(site, client):
    add_users(site.state, passing="operator")
    api = client("passing")
    api.delete("/api/session")
    assert api.get("/api/status").status_code == 401
    api.log_in("passing")
    add_users(site.state, passing="operator")
    assert api.get("/api/status").status_code == 401
    assert api.log_in("passing").is_success
    with changing_users(site.state) as users:
        del users["passing"]
    assert api.get("/api/status").status_code == 401


def test_only_a_loopback_console_with_no_users_is_open_and_only_to_view(site, client):
    api, path = client(), site.state / FILE_NAME
    kept = path.read_bytes()
    try:
        path.unlink()
        assert api.get("/api/status").status_code == 200
        assert api.get("/api/status", headers={"Host": "rebound.example"}).status_code == 401
        assert api.post("/api/commands", json={"action": "raise", "device": "t1"}).status_code == 401
        path.write_bytes(kept[:40])
        assert api.get("/api/status").status_code == 401
    finally:
        path.write_bytes(kept)


def test_no_secret_is_in_a_reply_the_log_or_the_journal(site, client):
    api = client("day")
    token = api.headers["Authorization"].split()[1]
    replies = [api.log_in(PASSWORD, "swapped"), api.post("/api/session", json={"password": PASSWORD})]
    assert [reply.status_code for reply in replies] == [401, 422]
    api.order("reduce", stage=0)
    seen = site.log("run") + api.get("/api/events.csv").text + "".join(reply.text for reply in replies)
    assert not any(secret in seen for secret in (PASSWORD, token, "$argon2"))
    assert all(json.loads(line)["message"] for line in site.log("run").splitlines())


def test_conformity_and_trends_come_from_the_journal(site, client):
    api = client("wall")
    verdicts = {each["standard"]: each for each in wait_for(lambda: api.read("conformity")["verdicts"])}
    readings = verdicts["prodist"]["readings"]
    assert readings == 100 and verdicts["prodist"]["figures"]["drp_pct"] == 4
    assert {name: each["conforms"] for name, each in verdicts.items()} == {
        "prodist": False,
        "ansi": False,
        "en50160": True,
    }
    assert site.metric("voltvar_conformity_ratio", device="t1", index="drp") == pytest.approx(0.04)
    assert site.metric("voltvar_conformity_met", standard="prodist") == 0
    samples = api.read("trend", device="t1", span_s=86400)["samples"]
    assert [(sample["v_pct"], sample["position"]) for sample in samples[:30]] == [(99.5, 3)] * 30
    assert api.get("/api/trend?device=t9").status_code == 404


def test_a_reload_with_a_mistake_is_refused_and_its_alarm_is_handled(site, client):
    api, kept = client("day"), site.site.read_text()
    site.site.write_text(kept + "colour: blue\n")
    reply = api.post("/api/reload")
    site.site.write_text(kept)
    assert reply.status_code == 409 and "colour" in reply.json()["detail"]

    def states():
        return [alarm["state"] for alarm in api.read("status")["alarms"] if alarm["code"] == "reload_refused"]

    wait_for(states)
    for path, more, state in (
        ("shelve", {"for_s": 60}, "shelved"),
        ("shelve", {"for_s": 0}, "unacknowledged"),
        ("acknowledge", {}, "acknowledged"),
    ):
        api.post(f"/api/alarms/{path}", json={"code": "reload_refused", **more}).raise_for_status()
        assert states() == [state]
    api.post("/api/reload").raise_for_status()
    wait_for(lambda: not states())
    assert api.post("/api/alarms/acknowledge", json={"code": "reload_refused"}).status_code == 409


def test_the_relays_process_loads_no_numerics(site, client):
    client("day").read("conformity")
    assert not [each.path for each in psutil.Process(site.process.pid).memory_maps() if "numpy" in each.path]
