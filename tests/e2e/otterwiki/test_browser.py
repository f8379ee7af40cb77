"""In real Chromium."""

import os
import re
import subprocess

import pytest
from playwright.sync_api import expect

from harness.browser import pick, save, write
from harness.gateway import EDITOR
from harness.machine import BINARY, ROOT
from harness.repositories import git


@pytest.fixture
def dev(tmp_path):
    """`ottergate dev` as on a fresh machine: Otterwiki is not installed yet."""
    command = [BINARY, "dev", "--port", "0"]
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with (
        open(tmp_path / "log", "w") as log,
        subprocess.Popen(
            command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):
        try:
            printed = process.stdout.readline() + process.stdout.readline()
            assert "http://" in printed, (tmp_path / "log").read_text()
            yield re.search(r"http://\S+", printed)[0]
        finally:
            process.terminate()


@pytest.mark.timeout(900)
def test_the_first_walk(dev, new_page, tmp_path):
    assert re.search(r"\[ ?\d+/\d+\] otterwiki==", (tmp_path / "log").read_text())
    page = new_page()
    page.goto(dev)
    pick(page, "bo@example.com")
    page.get_by_role("link", name="Demo", exact=True).click()
    expect(page.locator("#ottergate-account")).to_have_text("Bo Editor")
    demo = page.url

    write(page, "Grüße from Chromium ![dot](/Home/dot.png)")
    save(page)
    expect(page.locator("article")).to_contain_text("Grüße from Chromium")
    page.goto(f"{demo}Home/attachments")
    page.locator("input[type=file]").set_input_files(ROOT / "tests/fixtures/dot.png")
    page.locator("form[enctype] [type=submit]").click()
    expect(page.locator("table")).to_contain_text("dot.png")
    page.goto(demo)
    expect(page.locator("article img")).to_have_js_property("naturalWidth", 8)
    page.goto(f"{demo}Home/history")
    expect(page.locator("table")).to_contain_text("Bo Editor")
    assert (
        git(tmp_path / "dev-data/wikis/demo/repo", "log", "-2", "--format=%an")
        == "Bo Editor\nBo Editor"
    )

    page.locator("#ottergate-account").click()
    page.get_by_role("link", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("You are signed out")

    page.goto(demo)
    pick(page, "cy@example.com")
    expect(page.locator("article")).to_contain_text("Grüße from Chromium")
    expect(page.locator("#edit-page-btn")).to_have_count(0)
    assert page.goto(f"{demo}Home?edit").status == 403

    stranger = new_page()
    stranger.goto(demo)
    pick(stranger, "dee@example.com")
    expect(stranger.locator("h1")).to_have_text("You do not have access to this wiki")
    assert stranger.reload().status == 403


def test_a_link_keeps_its_query_and_fragment_through_sign_in(wiki, page):
    link = f"{wiki.url}/Home?a=1&b=%20#part-2"
    page.goto(link)
    pick(page, EDITOR)
    expect(page).to_have_url(link)


def test_an_edit_outlives_its_session(gateway, wiki, page):
    page.goto(wiki.url)
    pick(page, EDITOR)
    write(page, "An hour of work")
    gateway.cli("user", "sign-out", EDITOR)
    save(page)
    expect(page.locator("textarea")).to_have_value(re.compile("An hour of work"))
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Sign in in a new tab").click()
    pick(opened.value, EDITOR)
    expect(opened.value.locator("article")).to_be_visible()
    page.get_by_role("button", name="Save again").click()
    expect(page.locator("article")).to_contain_text("An hour of work")


def test_a_page_of_a_sibling_wiki_cannot_write(make_gateway, new_page):
    page = new_page(bypass_csp=True)
    # Under one parent name the two are same-site, so the browser does send the cookie.
    gateway = make_gateway(host="wikis.localhost").start()
    wiki, sibling = gateway.new_wiki(), gateway.new_wiki()
    page.goto(wiki.url)
    pick(page, EDITOR)
    expect(page.locator("article")).to_be_visible()
    page.goto(sibling.url)
    form = f'<form method=post action="{wiki.url}/Planted/save"><button name=content value=x>Go'
    page.evaluate("form => { document.body.innerHTML = form }", form)
    page.get_by_role("button").click()
    expect(page.locator("h1")).to_have_text("This request came from another site")
    assert not (wiki.repo / "planted.md").exists()
