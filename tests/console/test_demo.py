"""A real browser and a real Prometheus against one running demo."""

import json
import re
import subprocess
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from support.console import Api, start_demo
from support.needs import REPOSITORY, program
from support.pages import VIEWS, assert_devices_are_on_their_own_lines, button, card, confirm, log_in, show
from support.wire import Bench, listening, wait_for
from voltvar_sim.demo import free_ports

pytestmark = pytest.mark.xdist_group("demo")

CONFIG = REPOSITORY / "config"
# On a fresh clone the supervisor compiles its kernels first.
FIRST_PLAN_S = 400


def start_prometheus(bench):
    """With the shipped configuration, but for the port and the pace."""
    text = (CONFIG / "prometheus" / "prometheus.yml").read_text()
    text = text.replace(":8080", f":{bench.http_port}").replace("10s", "2s")
    config = bench.folder / "prometheus.yml"
    config.write_text(text.replace("alerts.yml", str(CONFIG / "prometheus" / "alerts.yml")))
    (port,) = free_ports(1)
    flags = (
        f"--config.file={config}",
        "--storage.tsdb.path=series",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    bench.start("prometheus", program("prometheus"), *flags)
    wait_for(lambda: listening(port), what="Prometheus")
    return bench.enter_context(Api(f"http://127.0.0.1:{port}"))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("demo")) as bench:
        prometheus = start_prometheus(bench)
        passwords = start_demo(bench, "--speed", 1)
        api = bench.enter_context(Api(bench.url))
        api.log_in("operator", passwords["operator"])
        wait_for(lambda: api.read("status")["proposals"], FIRST_PLAN_S, "a switching proposal")
        yield SimpleNamespace(bench=bench, url=bench.url, api=api, passwords=passwords, prometheus=prometheus)


def test_a_viewer_sees_every_view_and_can_command_nothing(demo, page):
    demo.api.order("tag", device="cap2", note="painting")
    log_in(page, demo.url, "viewer", demo.passwords["viewer"])
    expect(button(card(page, "Proposals"), "Approve")).to_be_disabled()
    expect(button(page, "Clouds")).to_be_disabled()
    for width in (1440, 820):
        page.set_viewport_size({"width": width, "height": 900})
        for view in VIEWS:
            show(page, view)
            expect(page.locator("main .card").first).to_be_visible()
            assert page.evaluate("document.documentElement.scrollWidth") <= width, view
    show(page, "Tap changers")
    for name in ("Manual", "Raise", "Tag"):
        expect(button(card(page, "oltc"), name)).to_be_disabled()
    show(page, "Alarms")
    expect(card(page, "Set by operators")).to_contain_text("painting")
    expect(button(page, "Acknowledge")).to_have_count(0)
    expect(page.locator("header.top")).to_contain_text("No alarms")
    demo.api.order("untag", device="cap2")


def test_no_device_is_drawn_on_another_line_and_a_tag_keeps_its_mark_when_shelved(demo, page):
    demo.api.order("tag", device="cap3", note="painting")
    shelving = {"device": "cap3", "code": "tagged", "for_s": 900}
    wait_for(lambda: demo.api.post("/api/alarms/shelve", json=shelving).is_success)
    page.goto(demo.url)
    expect(button(page.locator(".one-line"), "cap3").locator(".tag")).to_be_visible()
    expect(page.locator(".one-line .label.feeder").first).to_contain_text("feeder_")
    assert_devices_are_on_their_own_lines(page, demo.api.read("diagram"))
    demo.api.order("untag", device="cap3")
    expect(page.locator(".one-line .tag")).to_have_count(0)


def test_an_operator_approves_a_proposal_and_the_switches_move(demo, page):
    log_in(page, demo.url, "operator", demo.passwords["operator"])
    (proposal,) = wait_for(lambda: demo.api.read("status")["proposals"])
    for number, step in enumerate(proposal["steps"], start=1):
        label = f"{step['device']} {number}. {'close' if step['close'] else 'open'}"
        expect(page.locator(".one-line .label.step", has_text=label)).to_be_visible()
    button(card(page, "Proposals"), "Approve").first.click()
    summary = page.get_by_role("dialog").locator(".lead").inner_text()
    confirm(page, summary)
    wait_for(
        lambda: demo.api.read("events", kind="switching", text=": done")["entries"], what="the switching"
    )
    wanted = {name: int(way.lower() == "close") for way, name in re.findall(r"(\w+) (sw\d+)", summary)}
    assert len(wanted) >= 2 and {name: demo.api.device(name)["position"] for name in wanted} == wanted
    for name in wanted:
        assert demo.api.read("events", kind="command", device=name)["entries"][0]["user"] == "operator"


def test_an_operator_raises_a_tap_in_manual_and_an_interlock_refuses_the_next(demo, page):
    log_in(page, demo.url, "operator", demo.passwords["operator"])
    show(page, "Tap changers")
    faceplate = card(page, "oltc")
    button(faceplate, "Manual").click()
    confirm(page, "Put oltc in manual")
    before = wait_for(lambda: (found := demo.api.device("oltc"))["moving"] is False and found)["position"]
    button(faceplate, "Raise").click()
    rows = page.get_by_role("dialog").locator("tbody tr")
    expect(rows).to_have_count(3)
    (_, *positions), (_, *voltages) = (rows.nth(n).locator("td").all_inner_texts() for n in (0, 1))
    assert [int(text.replace("\u2212", "-")) for text in positions] == [before, before + 1]
    from_pct, to_pct = (float(re.search(r"[\d.]+", text)[0]) for text in voltages)
    assert to_pct - from_pct == pytest.approx(1.25, abs=0.1)
    confirm(page, "Raise oltc by one step")
    expect(faceplate.locator(".tap")).to_have_text(
        f"{before + 1:+d}".replace("+0", "0").replace("-", "\u2212")
    )

    button(faceplate, "Tag").click()
    page.get_by_label("Why").fill("oil sampling")
    button(page, "Select").click()
    confirm(page, "Tag out oltc")
    button(faceplate, "Lower").click()
    expect(page.get_by_role("dialog", name="Refused")).to_contain_text("oltc cannot lower: tagged out: oil")
    button(page.get_by_role("dialog"), "Close").click()
    assert demo.api.device("oltc")["position"] == before + 1

    show(page, "Events")
    page.get_by_label("Search").fill("lower refused")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody tr")).to_contain_text("An order to lower was refused: oltc cannot lower")
    with page.expect_download() as download:
        button(page, "Export CSV").click()
    lines = download.value.path().read_text(encoding="utf-8-sig").splitlines()
    assert len(lines) == 2 and ",refusal,oltc,operator," in lines[1]


def test_an_operator_sets_a_generator_and_opens_a_capacitor(demo, page):
    for name in ("pv1", "cap1"):
        demo.api.order("mode", device=name, mode="manual")
    before = wait_for(lambda: (found := demo.api.device("cap1"))["moving"] is False and found)["position"]
    log_in(page, demo.url, "operator", demo.passwords["operator"])
    show(page, "Devices")
    button(page.get_by_role("row", name="pv1"), "Setpoint").click()
    page.get_by_label("Reactive power").fill("300")
    page.get_by_label("Power ceiling, %").fill("100")
    button(page, "Select").click()
    confirm(page, "Set 300 kvar and 100% power on pv1")
    wait_for(lambda: demo.api.device("pv1")["q_kvar"] == pytest.approx(300, abs=10), what="the setpoint")
    row = page.get_by_role("row", name="cap1")
    button(row, "Open").click()
    confirm(page, "Open cap1 by one module")
    expect(row).to_contain_text(f"{before - 1} of 4")


def test_simulated_trouble_raises_an_alarm_that_is_acknowledged_then_shelved(demo, page):
    log_in(page, demo.url, "operator", demo.passwords["operator"])
    button(page, "Trip pv2").click()
    expect(page.locator(".one-line .label.medium", has_text="pv2")).to_be_visible()
    button(page.locator(".one-line"), "pv2").click()
    expect(card(page, "pv2")).to_contain_text("It is disconnected")
    show(page, "Alarms")
    row = page.get_by_role("row", name="Generator tripped")
    button(row, "Acknowledge").click()
    expect(row.locator(".condition")).to_have_text("Acknowledged")
    button(row, "Shelve").click()
    page.get_by_label("Why").fill("its owner knows")
    button(page.get_by_role("dialog"), "Shelve").click()
    expect(card(page, "Shelved")).to_contain_text("by operator: its owner knows")
    noted = demo.api.read("events", kind="alarm", device="pv2", text="acknowledged")["entries"]
    assert [entry["user"] for entry in noted] == ["operator"]


def test_the_estimated_voltages_on_the_diagram_match_the_meters(demo):
    diagram = demo.api.read("diagram")
    assert len(diagram["buses"]) == len(set(zip(diagram["x"], diagram["y"], strict=True))) == 138
    assert {mark["device"] for mark in diagram["marks"]} == set(demo.api.read("status")["devices"])
    bus = diagram["buses"].index("82")

    def gap_pct():
        estimated = [phase[bus] for phase in demo.api.read("feeder")["phases_pct"]]
        return max(
            abs(a - b) for a, b in zip(estimated, demo.api.device("end_82")["phases_pct"], strict=True)
        )

    wait_for(lambda: gap_pct() < 0.3, what="an estimate that fits")
    feeder = demo.api.read("feeder")
    assert feeder["distances"][bus] > feeder["distances"][feeder["parents"][bus]] > 0


def test_promtool_passes_the_metrics(demo):
    text = demo.bench.get("/metrics").text
    checked = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_every_rule_and_the_manual_name_metrics_that_exist(demo):
    wait_for(lambda: demo.bench.metric("voltvar_estimated_saving_ratio") is not None)
    served = set(re.findall(r"^# TYPE (\w+)", demo.bench.get("/metrics").text, re.MULTILINE))
    rules = re.findall(r"voltvar_\w+", (CONFIG / "prometheus" / "alerts.yml").read_text())
    assert {name.removesuffix("_bucket") for name in rules} <= served
    manual = (REPOSITORY / "docs" / "monitoring.md").read_text()
    own = {name.removeprefix("voltvar_") for name in served if not re.search("_process_|_created$", name)}
    assert {name for name in own if f"`{name}`" not in manual} == set()
    (group,) = demo.prometheus.read("v1/rules")["data"]["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}


def test_every_dashboard_query_returns_data_from_prometheus(demo):
    dashboard = json.loads((CONFIG / "grafana" / "dashboards" / "voltvar.json").read_text())
    (variable,) = dashboard["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    (instance,) = wait_for(
        lambda: demo.prometheus.read(f"v1/label/{label}/values", **{"match[]": metric})["data"]
    )
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) > 20
    for query in queries:
        query = query.replace(f"${variable['name']}", instance).replace("$__rate_interval", "1m")
        wait_for(lambda q=query: demo.prometheus.read("v1/query", query=q)["data"]["result"], 30, query)


def test_the_demo_logs_no_password_and_no_traceback(demo):
    log = demo.bench.log("demo")
    assert [log.count(password) for password in demo.passwords.values()] == [1, 1]
    assert "Traceback" not in log
