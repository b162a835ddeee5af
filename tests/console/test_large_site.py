"""The page of EPRI's ckt24, which has 6,000 buses."""

from playwright.sync_api import expect

from support import sites
from support.console import Api
from support.pages import assert_devices_are_on_their_own_lines, button, card, show
from support.wire import wait_for
from voltvar.studies.site_from_circuit import generate_site, site_text


def test_the_diagram_stays_light_and_its_devices_can_be_picked(shared, bench, page):
    circuit = shared / "circuits" / "epri" / "ckt24" / "master_ckt24.dss"
    bench.site.write_text(site_text(generate_site(circuit, "ckt24", str(circuit)).site))
    bench.write_site(sites.read(bench.site))
    bench.plant("--broker")
    bench.daemon()
    api = bench.enter_context(Api(bench.url))
    page.goto(bench.url)
    diagram = wait_for(lambda: api.read("diagram"), 400, "the diagram")
    expect(page.locator(".one-line .device")).to_have_count(len(diagram["marks"]))
    assert len(diagram["buses"]) > 5000 and page.locator(".one-line *").count() < 500
    assert_devices_are_on_their_own_lines(page, diagram)
    for mark in diagram["marks"]:
        button(page.locator(".one-line"), mark["device"]).click()
        expect(card(page, mark["device"]).first).to_be_visible()
    show(page, "Voltages")
    expect(page.locator("main .chart").first).to_be_visible()
