"""The page of a site with no supervisor."""

import re
import signal

import pytest
from playwright.sync_api import expect

from support import sites
from support.console import PASSWORD, Api, add_users
from support.pages import VIEWS, button, card, confirm, log_in, show
from support.wire import wait_for

pytestmark = pytest.mark.xdist_group("demo")

NAME = "<img src=x onerror=alert(1)>"


def test_names_stay_text_and_a_lost_link_is_shown(bench, page):
    bench.write_site(sites.north(id=NAME, stale_after_s=3) | {"name": NAME})
    add_users(bench.folder / "state", **{NAME: "operator"})
    plant = bench.plant("--broker")
    daemon = bench.daemon()
    wait_for(bench.ready)
    page.goto(bench.url)
    expect(page.get_by_text("This console needs a login")).to_be_visible()
    log_in(page, bench.url, NAME, PASSWORD)
    faceplate = card(page, NAME)
    expect(faceplate.get_by_role("heading")).to_have_text(NAME)
    expect(faceplate.locator(".point")).to_be_visible()
    button(faceplate, "Tag").click()
    page.get_by_label("Why").fill(NAME)
    button(page, "Select").click()
    confirm(page, f"Tag out {NAME}: {NAME}")
    for view in VIEWS:
        show(page, view)
        if view not in ("Devices", "Plan", "Savings"):
            expect(page.locator("main")).to_contain_text(NAME)
        expect(page.locator("img[src=x]")).to_have_count(0)
    assert bench.metric("voltvar_block", device=NAME, code="tagged") == 1
    with Api(bench.url) as api:
        api.log_in(NAME)
        assert api.read("diagram") is None

    show(page, "Overview")
    plant.terminate()
    expect(faceplate.locator(".figure", has_text="Voltage")).to_contain_text("stale")
    expect(page.get_by_role("alert")).to_contain_text("Not regulating")
    assert page.complaints == []
    daemon.terminate()
    expect(page.get_by_role("alert")).to_contain_text("The link to the daemon is lost")
    expect(button(faceplate, "Raise")).to_be_disabled()
    page.goto("about:blank")
    page.complaints[:] = [text for text in page.complaints if "net::ERR_" not in text]


def test_going_to_auto_names_what_will_move_and_an_order_with_no_answer_is_not_shown_as_done(bench, page):
    bench.write_site(sites.north(id="west", stale_after_s=60) | {"mode": "manual"})
    add_users(bench.folder / "state", day="operator")
    plant = bench.plant("--broker")
    bench.daemon()
    wait_for(bench.ready)
    bench.publish("voltvar/north/plant/disturb", {"kind": "supply", "value": 0.97})
    wait_for(lambda: bench.metric("voltvar_voltage_error_ratio") < -0.015)
    log_in(page, bench.url, "day", PASSWORD)
    faceplate, dialog = card(page, "west"), page.get_by_role("dialog")
    expect(faceplate).to_contain_text("Manual with the site")
    button(page.get_by_role("group", name="Site mode"), "Auto").click()
    expect(dialog).to_contain_text("1 device will start to move")
    expect(dialog.get_by_role("listitem")).to_contain_text("west would raise")
    button(dialog, "Cancel").click()
    button(faceplate, "Auto").click()
    expect(dialog).to_contain_text("The whole site is in manual")
    button(dialog, "Close").click()

    button(faceplate, "Raise").click()
    expect(dialog).to_contain_text("Raise west by one step")
    plant.send_signal(signal.SIGSTOP)
    bench.callback(plant.send_signal, signal.SIGCONT)
    button(dialog, "Confirm").click()
    expect(dialog.locator(".chip")).to_contain_text(re.compile("Nothing was done|In doubt"))
    expect(page.get_by_role("status")).to_have_count(0)
    page.complaints[:] = [text for text in page.complaints if not re.search("status of (409|504)", text)]


def test_own_regulators_are_taken_over_or_show_their_band_centre_and_active_alarms_come_first(bench, page):
    data = sites.add_tap_changer(sites.north(stale_after_s=2), "t2")
    data["links"] = {"gateway": {"protocol": "modbus", "port": bench.modbus_port}}
    tables = ({"raise": "coil", "lower": "coil", "auto": "coil"}, {"band_centre": "holding"})
    for unit_id, (device, own) in enumerate(zip(data["tap_changers"], tables, strict=True), start=1):
        del device["modbus"]
        device["points"] = {
            name: {"link": "gateway", "unit_id": unit_id, "table": table, "address": address}
            for address, (name, table) in enumerate(({"position": "input"} | own).items())
        }
    device["points"]["band_centre"]["scale"] = 0.01
    bench.write_site(data)
    add_users(bench.folder / "state", day="operator")
    bench.plant("--broker")
    bench.daemon()
    log_in(page, bench.url, "day", PASSWORD)
    show(page, "Tap changers")
    expect(card(page, "t2").locator(".figure", has_text="Band centre")).to_contain_text(
        re.compile(r"10\d\.\d")
    )
    for name in ("Raise", "Take over"):
        expect(button(card(page, "t2"), name)).to_have_count(0)

    faceplate = card(page, "t1")
    button(faceplate, "Take over").click()
    confirm(page, "Take t1 over from its own regulator")
    button(faceplate, "Hand back").click()
    confirm(page, "Hand t1 back to its own regulator")
    expect(faceplate).to_contain_text("On its own regulator")

    show(page, "Alarms")
    stale = page.get_by_role("row", name="Stale reading")
    bench.publish("voltvar/north/plant/disturb", {"kind": "silent", "device": "t1"})
    expect(stale).to_have_count(1)
    bench.publish("voltvar/north/plant/disturb", {"kind": "silent", "device": "t2"})
    expect(stale).to_contain_text(["t2", "t1"])
    bench.publish("voltvar/north/plant/disturb", {"kind": "silent", "device": "t2", "duration_s": 0})
    expect(stale).to_contain_text([re.compile("t1.*Unacknowledged"), re.compile("t2.*Cleared")])
