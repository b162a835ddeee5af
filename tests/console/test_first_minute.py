"""The demo as a newcomer starts it: no flags but the port, no login, and Ctrl-C at the end."""

import re
import signal

import psutil
import pytest
from playwright.sync_api import expect

from support.console import Api, start_demo
from support.pages import button, card
from support.wire import wait_for

pytestmark = pytest.mark.xdist_group("demo")

# A minute at the demo's own pace is two hours of its day, less the time that it takes to start.
SEEN_WITHIN_S = 3600


def test_the_demo_shows_its_gain_unprompted_says_how_to_log_in_and_ends_quietly(bench, page):
    start_demo(bench)
    (demo,) = [each for each in psutil.Process().children() if str(bench.http_port) in each.cmdline()]
    api = bench.enter_context(Api(bench.url))

    def after_an_hour():
        found = api.read("demo/comparison")
        if found and found["until_s"] - found["since_s"] > 120:
            assert api.read("status")["not_ready"] == []
        return found and found["until_s"] - found["since_s"] >= SEEN_WITHIN_S and found

    found = wait_for(after_an_hour, 400, "an hour of the demo's day")
    assert found["voltvar"]["energy_kwh"] < 0.995 * found["stock"]["energy_kwh"]
    page.goto(bench.url)
    comparison = card(page, "Beside the stock controls")
    for words in (re.compile(r"\d% less energy"), "Customer voltage", "Energy drawn", "Operations"):
        expect(comparison).to_contain_text(words)
    expect(comparison.locator(".chart .band")).to_have_count(2)
    expect(card(page, "Simulate trouble")).to_contain_text(
        "password that voltvar demo printed in its terminal"
    )
    button(page, "log in as operator").click()
    expect(page.get_by_role("dialog", name="Log in")).to_contain_text("The name is operator")
    page.goto("about:blank")

    family = [demo, *demo.children(recursive=True)]
    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0
    assert psutil.wait_procs(family, 30)[1] == []
    assert len(bench.log("demo").splitlines()) == 3
