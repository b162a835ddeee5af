"""The page of the example feeder in advisory, on a journal that already holds three weeks of a trial."""

import csv
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from support import sites
from support.console import PASSWORD, Api, add_users
from support.needs import REPOSITORY
from support.pages import assert_devices_are_on_their_own_lines, button, card, confirm, log_in, show
from support.wire import Bench, wait_for
from voltvar.control.signals import Command, Move, Outcome
from voltvar.daemon.journal import Batch, EstimatedSaving, Extremes, Journal, Minute, Totals, TrialInterval
from voltvar.studies.site_from_circuit import generate_site, site_text

pytestmark = pytest.mark.xdist_group("demo")

CIRCUIT = REPOSITORY / "config" / "examples" / "feeder.dss"
NOW_S = time.time() // 600 * 600
STEP_S = NOW_S - 3 * 3600 + 37
SPIKE_S = NOW_S - 2 * 3600 + 60
TRUE_SAVING_PCT = 2.0


def trial_intervals():
    random, start_s = np.random.default_rng(0), NOW_S // 14400 * 14400 - 21 * 86400
    for block, on in enumerate(random.permutation(np.arange(21 * 6) % 2).tolist()):
        for time_s in (start_s + 14400 * block + 600 * n for n in range(24)):
            load_kw = 5000 * (1 + 0.3 * np.sin(2 * np.pi * time_s / 86400)) * random.normal(1, 0.01)
            measured = (load_kw * (1 - on * TRUE_SAVING_PCT / 100), 102.0 - 3 * on, 0, 0.0)
            yield TrialInterval(time_s, "on" if on else "off", start_s + 14400 * block, *measured)


def record_the_past(state_dir):
    times_s = [NOW_S - 60 * back for back in range(240, 0, -1)]
    saving = EstimatedSaving("auto", 900, Totals(1960, 30, 1, 0), Totals(2000, 31, 3, 0))
    batch = Batch(
        commands=[(STEP_S, Command(1, "oltc", Move(3, 4), "a test"))],
        outcomes=[(1, Outcome.CONFIRMED)],
        minutes=[
            Minute("oltc", at_s, 101, 300, 6000, 900, 3 + (at_s > STEP_S - 60), 102) for at_s in times_s
        ],
        extremes=[Extremes("oltc", "v_pct", SPIKE_S, 101, 109), Extremes("", "lowest_pct", SPIKE_S, 96, 97)],
        savings=[(NOW_S - 2 * 86400, saving)],
        trial_intervals=list(trial_intervals()),
    )
    journal = Journal(state_dir)
    journal.write(batch)
    journal.close()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("example")) as bench:
        bench.site.write_text(site_text(generate_site(CIRCUIT, "example", str(CIRCUIT)).site))
        data = sites.read(bench.site) | {"mode": "advisory", "trials": {}}
        data["supervisor"] |= {"objective": "energy", "cvr_factor": 0.7, "period_s": 5}
        # A plan would open the banks first, and in advisory it would never get past them to the taps.
        data["capacitors"] = [bank | {"locked": True} for bank in data["capacitors"]]
        bench.write_site(data)
        record_the_past(bench.folder / "state")
        bench.plant("--broker")
        bench.daemon()
        bench.api = bench.enter_context(Api(bench.url))
        wait_for(lambda: bench.api.read("status")["plan_in_force"], 400, "a plan")
        yield bench


def test_the_diagram_names_its_feeders_with_their_flows_and_offers_a_map(site, page):
    page.goto(site.url)
    expect(page.locator(".one-line .label.feeder")).to_have_count(2)
    for name in ("town", "rural"):
        expect(page.locator(".one-line .label.feeder", has_text=name)).to_contain_text("MW")
    expect(page.get_by_role("note", name="Key")).to_contain_text("tap changer")
    expect(page.locator(".headline")).to_contain_text("Highest customer voltage")
    diagram, flows_kw = site.api.read("diagram"), site.api.read("feeder")["flows_kw"]
    fed_kw = sum(flows_kw[head["bus"]] for head in diagram["feeders"])
    assert fed_kw == pytest.approx(site.api.device("oltc")["p_kw"], rel=0.03)
    assert_devices_are_on_their_own_lines(page, diagram)
    schematic = page.locator(".one-line .wire.heavy").get_attribute("d")
    button(page, "Map").click()
    expect(page.locator(".one-line .wire.heavy")).not_to_have_attribute("d", schematic)
    expect(page.locator(".one-line .device")).to_have_count(len(diagram["marks"]))


def test_in_advisory_a_faceplate_shows_the_plan_and_says_what_it_would_do(site, page):
    page.goto(f"{site.url}#tap_changers")
    for label in ("Planned tap", "Holds within"):
        expect(card(page, "oltc")).to_contain_text(label)
    expect(page.locator(".gauge", has_text="Would lower").first).to_be_visible()
    for misleading in ("Lowers", "Raises", " in 0 s", "wanted"):
        expect(page.locator("main")).not_to_contain_text(misleading)


def test_the_plan_lists_for_this_hour_only_the_positions_that_are_planned(site, page):
    def agrees():
        status = site.api.read("status")
        planned = {n: d["relay"]["guide"]["to_position"] for n, d in status["devices"].items() if d["relay"]}
        return [planned.items() <= hour["positions"].items() for hour in status["supervisor"]["outlook"][:1]]

    assert wait_for(agrees, 120, "the hours ahead") == [True]
    page.goto(f"{site.url}#plan")
    expect(card(page, "The hours ahead")).to_contain_text("Nothing will move: the site is in advisory")


def test_voltages_can_be_shown_in_kv_and_on_a_120_v_base_and_the_choice_is_kept(site, page):
    page.goto(f"{site.url}#tap_changers")
    shown = card(page, "oltc").locator(".figure", has_text="Voltage").locator("strong")
    for choice, symbol, nominal in (("Percent", "%", 100), ("kV", "kV", 12.47), ("120 V base", "V", 120)):
        page.get_by_label("Voltages in").select_option(label=choice)
        expect(shown.locator("small")).to_have_text(symbol)
        wanted = nominal * site.api.device("oltc")["v_pct"] / 100
        assert float(shown.inner_text().removesuffix(symbol)) == pytest.approx(wanted, rel=0.003)
    page.reload()
    expect(shown.locator("small")).to_have_text("V")


def test_a_page_opened_later_has_the_excursion_and_the_step_at_its_journalled_time(site, page):
    week = site.api.read("trend", device="oltc", span_s=7 * 86400)
    assert week["step_s"] > 60 and max(sample["high_pct"] for sample in week["samples"]) == 109
    page.goto(f"{site.url}#trends")
    page.get_by_label("Span").select_option(label="24 hours")
    page.get_by_label("Add a pen").select_option(label="reg_a voltage")
    button(page, "Remove oltc kW").click()
    voltage = card(page, "Voltage, %")
    expect(voltage.locator(".pen")).to_have_count(4)
    expect(voltage.locator(".excursions").first).not_to_have_attribute("d", "")
    expect(card(page, "Power, kW and kvar")).to_have_count(0)

    box = voltage.locator(".plot").bounding_box()
    page.mouse.move(box["x"] + box["width"] * (1 - (time.time() - STEP_S + 1200) / 86400), box["y"] + 50)
    expect(voltage.locator(".pen", has_text="oltc voltage").locator("b")).to_have_text("101.0%")
    expect(card(page, "Position").locator(".pen b")).to_have_text("+3")

    with page.expect_download() as download:
        button(page, "Export CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text(encoding="utf-8-sig").splitlines()))
    found = {(row["pen"], row["value"]): row["time"][:19] for row in reversed(rows)}

    def stamp(time_s):
        return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(time_s))

    assert found["oltc position", "4"] == stamp(STEP_S)
    assert found["oltc voltage, highest", "109"] == stamp(SPIKE_S)
    assert found["Lowest customer voltage (estimate)", "96"] == stamp(SPIKE_S)


def test_the_trials_result_and_the_models_estimates_are_shown_apart(site, page):
    found = wait_for(lambda: (reply := site.api.read("savings"))["measured"] and reply, 300, "the analysis")
    low_pct, high_pct = found["measured"]["interval_pct"]
    assert 0 < low_pct < TRUE_SAVING_PCT < high_pct
    earlier = [each for day in found["days"] for each in day["estimates"] if each["mode"] == "auto"]
    assert [(each["energy_saved_kwh"], each["energy_saved_pct"]) for each in earlier] == [(40, 2)]
    saved_pct = found["measured"]["energy_saved_pct"]

    page.goto(site.url)
    line = page.get_by_role("link", name="Savings in brief")
    for words in (
        "Today, estimated: would have saved",
        "This month, estimated",
        f"measured: saved {saved_pct:.1f}%",
    ):
        expect(line).to_contain_text(words)
    show(page, "Savings")
    trial = card(page, "Measured by an on and off trial")
    for words in (f"{saved_pct:.2f}", "95% interval", "CVR factor", "interrupted: the site is in advisory"):
        expect(trial).to_contain_text(words)
    expect(trial).not_to_contain_text("Model's estimate")
    expect(card(page, "Today")).to_contain_text("Model's estimate")

    assert site.metric("voltvar_measured_saving_ratio", bound="low") == pytest.approx(low_pct / 100)
    assert site.metric("voltvar_trial_state", state="interrupted") == 1
    assert wait_for(lambda: site.metric("voltvar_estimated_saving_ratio", mode="advisory")) > 0


def test_an_operator_pauses_the_trial_and_resumes_it(site, page):
    add_users(site.folder / "state", day="operator")
    log_in(page, site.url, "day", PASSWORD)
    show(page, "Savings")
    trial = card(page, "Measured by an on and off trial")
    button(trial, "Pause the trial").click()
    confirm(page, "Pause the trial")
    button(trial, "Resume the trial").click()
    confirm(page, "Resume the trial")
    expect(button(trial, "Pause the trial")).to_be_visible()
