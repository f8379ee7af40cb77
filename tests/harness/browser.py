"""What a person does in Chromium."""

from playwright.sync_api import expect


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
