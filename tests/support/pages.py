"""An operator's moves on the console's page."""

from playwright.sync_api import expect

VIEWS = ("Overview", "Tap changers", "Devices", "Voltages", "Trends", "Plan", "Alarms", "Events")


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
