"""The page of a site with no supervisor, whose names are markup."""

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
        if view not in ("Devices", "Plan"):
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
