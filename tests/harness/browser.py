"""What a person does in Chromium."""

import shutil

from playwright.sync_api import expect

from .machine import wait_for


def chromium_program():
    """Chromium without its toolbar, whose start in each new profile costs more than most tests."""
    program = shutil.which("chromium-headless-shell")
    assert program, "chromium-headless-shell is not on PATH; tests/run installs it"
    return program


def note_requests(page):
    """Keeps those of its main frame that are under way in `page.under_way`, for `at_rest`."""
    under_way = page.under_way = set()
    page.on("request", lambda one: one.frame == page.main_frame and under_way.add(one))
    page.on("framenavigated", lambda frame: frame == page.main_frame and under_way.clear())
    page.on("requestfinished", lambda one: under_way.discard(one))
    page.on("requestfailed", lambda one: under_way.discard(one))
    return page


def at_rest(page):
    """Playwright's "networkidle" now and then never comes, on a page whose iframe cannot load."""

    def is_quiet():
        page.wait_for_timeout(100)
        return not page.under_way

    page.wait_for_load_state()
    wait_for(lambda: all(is_quiet() for _ in range(5)), "the page's requests")


def pick(page, email):
    page.locator(f'button[name=email][value="{email}"]').click()


def write(page, text):
    page.locator("#edit-page-btn").click()
    page.locator(".cm-content").click()
    page.keyboard.press("Control+End")
    page.keyboard.insert_text(text)


def save(page):
    page.locator("#save-page-btn").click()
    page.locator("#saveform [name=commit]").fill("From the browser")
    page.locator("#saveform [type=submit]").click()


def visit(page, wiki, email, path="/"):
    """Signs in on the way."""
    page.goto(wiki.url + path)
    pick(page, email)
    expect(page.locator("#page-wrapper")).to_be_visible()
    return page


def look_at(page, folder, name):
    """Keeps a picture at a phone's width and a desktop's, and checks that the page fits each."""
    for size, width in (("phone", 375), ("desktop", 1280)):
        page.set_viewport_size({"width": width, "height": 720})
        page.screenshot(path=folder / f"{name}-{size}.png", full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
