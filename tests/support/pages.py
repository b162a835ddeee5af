"""An operator's moves on the console's page."""

import math
import re
from itertools import pairwise

from playwright.sync_api import expect

VIEWS = ("Overview", "Tap changers", "Devices", "Voltages", "Trends", "Plan", "Savings", "Alarms", "Events")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def show(page, view):
    tab = page.get_by_role("navigation").get_by_role("link", name=view)
    tab.click()
    expect(tab).to_have_attribute("aria-current", "page")


def log_in(page, url, name, password):
    page.goto(url)
    button(page, "Log in").click()
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    button(page.get_by_role("dialog"), "Log in").click()
    expect(page.get_by_role("dialog")).to_have_count(0)


def confirm(page, summary):
    dialog = page.get_by_role("dialog", name="Confirm the command")
    expect(dialog).to_contain_text(summary)
    button(dialog, "Confirm").click()
    expect(page.get_by_role("status")).to_contain_text(summary)


def _distance(spot, start, end):
    along = complex(*end) - complex(*start)
    share = min(max(((complex(*spot) - complex(*start)) / along).real, 0), 1)
    return abs(complex(*start) + share * along - complex(*spot))


def _numbers(text):
    return [float(each) for each in re.findall(r"-?[\d.]+", text)]


def _read_schematic(page):
    """Each straight piece of line, and each device's spot and whether it stands aside, in pixels."""
    paths, devices = page.locator(".one-line > svg").evaluate(
        """(svg) => [
            [...svg.querySelectorAll(".wire")].map((wire) => wire.getAttribute("d")).join(""),
            [...svg.querySelectorAll(".device")].map((each) =>
                [each.ariaLabel, each.getAttribute("transform"), each.classList.contains("aside")]),
        ]"""
    )
    lines = [[_numbers(point) for point in line.split("L")] for line in paths.split("M")[1:]]
    pieces = [piece for line in lines for piece in pairwise(line) if piece[0] != piece[1]]
    return pieces, {name: (_numbers(spot), aside) for name, spot, aside in devices}


def assert_devices_are_on_their_own_lines(page, diagram):
    """At desktop and at tablet width, a device is on its own line and near no other, or clear of them all."""
    for width in (1440, 820):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_timeout(300)
        pieces, devices = _read_schematic(page)

        def pixels(bus, pieces=pieces):
            spot = []
            for axis, given in enumerate((diagram["schematic_x"], diagram["schematic_y"])):
                drawn = [end[axis] for piece in pieces for end in piece]
                share = (given[bus] - min(given)) / (max(given) - min(given))
                spot.append(min(drawn) + share * (max(drawn) - min(drawn)))
            return spot

        radial = {(link["start"], link["end"]) for link in diagram["links"] if link["radial"]}
        for mark in diagram["marks"]:
            (spot, aside), ends = devices[mark["device"]], (mark["bus"], mark["to_bus"])
            near = [piece for piece in pieces if _distance(spot, *piece) < 8]
            if aside:
                assert near == [], mark
            elif ends in radial or ends[1] is None:
                row = pixels(ends[1] or ends[0])[1]
                assert math.isclose(spot[1], row, abs_tol=0.2), mark
                assert all(min(abs(y - row) for _, y in piece) < 0.2 for piece in near), mark
            else:
                assert _distance(spot, *map(pixels, ends)) < 0.2 and len(near) == 1, mark
