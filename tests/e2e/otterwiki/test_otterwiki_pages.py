"""What people see inside a wiki."""

import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urldefrag, urljoin

import pytest

from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER, sql
from harness.machine import ROOT
from harness.visitor import form_fields, html

IMAGE = (ROOT / "tests/fixtures/dot.png").read_bytes()
PREFERENCES = "#application_preferences form"


def links(page):
    return {link.text.strip(): link["href"] for link in html(page).select("a[href]")}


def test_the_menus_fit_who_is_looking(gateway):
    wiki = gateway.new_wiki("--visibility", "public")
    anonymous = links(wiki.anonymous().get("/Home?x=1"))
    assert anonymous["Sign in"] == "/auth/login?return_to=%2FHome%3Fx%3D1"
    assert not anonymous.keys() & {"Sign out", "Settings", "My wikis"}

    gateway.cli("user", "add", STRANGER, "--name", 'A & "B" {{7*7}}')
    page = wiki.sign_in(STRANGER).get("/")
    assert html(page).select_one("#ottergate-account").text.strip() == 'A & "B" {{7*7}}'
    assert (links(page)["My wikis"], links(page)["Sign out"]) == (
        f"{gateway.url}/app",
        "/auth/logout",
    )
    assert "Sign in" not in links(page)

    admin = wiki.sign_in(OWNER).get("/-/admin")
    assert {href for href in links(admin).values() if "/-/admin" in href} == {
        "/-/admin",
        "/-/admin/sidebar_preferences",
        "/-/admin/content_and_editing",
    }
    assert "server_name" not in admin.text


def status_of_link(path, who):
    """The status of a link that the crawl below finds."""
    is_editor = path.endswith("?edit")
    if is_editor and who in (None, VIEWER):
        return 403 if who else 401
    if path == "/Home/broken.png?thumbnail":
        return 415
    if re.match(r"/Latin(/blame|/source|\?edit)", path):
        return 422
    # Otterwiki links to an attachment as to a page, a folder has no page, and a GET of a form's
    # address names a page. None of these exists, though Otterwiki shows their forms.
    no_page = r"/(Missing|Home/(Dot|Broken)\.?Png|guide/\w+|delete|rename)\b"
    is_form = is_editor or re.search(r"./(delete|rename)$", path)
    if re.match(no_page, path) and not is_form:
        return 404
    # Otterwiki takes a page that it cannot read for one that is not there.
    return 404 if path == "/Latin/history" else 200


@pytest.mark.parametrize("who", [None, VIEWER, EDITOR, OWNER])
def test_no_link_or_form_that_otterwiki_shows_leads_to_a_500(gateway, who):
    wiki = gateway.new_wiki("--visibility", "public")
    editor = wiki.sign_in(EDITOR)
    editor.save("Guide/Zoë", "# Zoë\n[[Home]] [[Missing]] ![](/Home/dot.png)")
    editor.save("Guide/Zoë", "# Zoë\n[[Home]] [[Missing]] changed")
    editor.upload("Home", "dot.png", IMAGE)
    editor.upload("Home", "broken.png", b"not an image")
    editor.send_form("/Home/draft", content="a draft")
    wiki.commit({"latin.md": b"Zo\xeb\n", "empty.md": ""})

    client = wiki.sign_in(who) if who else wiki.anonymous()
    queue, seen, forms = [f"{wiki.url}/"], set(), {}
    while queue:
        url = queue.pop()
        # One revision of each view stands for all.
        kind = re.sub(r"\b[0-9a-f]{6,40}\b", "REV", url) if "/-/commit/" not in url else url
        if kind in seen or not url.startswith(wiki.url) or re.search("/static/|/auth/", url):
            continue
        seen.add(kind)
        page = client.get(url)
        assert page.status_code == status_of_link(url.removeprefix(wiki.url), who), url
        if "text/html" in page.headers.get("content-type", ""):
            document = html(page)
            for link in document.select("[href], [src]"):
                queue.append(
                    urldefrag(urljoin(url, (link.get("href") or link.get("src") or "").strip())).url
                )
            for form in document.select("form[method=post i], form[hx-post]"):
                action, fields = (
                    urljoin(url, form.get("action") or form.get("hx-post") or ""),
                    form_fields(form),
                )
                forms[action, *sorted(fields), fields.get("task")] = action, fields
    assert len(seen) > 40
    assert forms

    # Twice, as from a second tab: by then the page may be gone.
    for action, fields in [*forms.values()] * 2:
        answer = client.send_form(action, follow=True, **fields)
        # The forms come in the crawl's order, so an earlier one may have deleted this one's page.
        if_deleted = 409 if action.endswith("/save") else 404
        can_delete = who in (EDITOR, OWNER)
        assert answer.status_code in ((200, if_deleted) if can_delete else (200,)), (action, fields)
    wiki.assert_sound()


def test_a_wrong_revision_or_a_page_that_is_gone_is_no_500(wiki):
    client = wiki.sign_in(OWNER)
    for path in ["/Home/diff/abcdef/fedcba", f"/-/commit/{'a' * 40}", "/Home/view/abcdef"]:
        assert client.get(path).status_code == 404, path
    assert client.send_form("/Gone/delete", recursive="recursive").status_code == 404
    client.save("Long", "a" * 60 + "!")
    assert client.send_form("/-/search", query="(a|aa)+$", is_regexp="y").status_code == 422
    assert client.send_form("/-/admin").status_code == 400


@pytest.mark.one_machine
def test_platform_settings_cannot_be_changed_from_inside_a_wiki(gateway, wiki):
    database = wiki.folder / "wiki.db"
    sql(database, "CREATE TABLE preferences (name VARCHAR(256) PRIMARY KEY, value TEXT)")

    def plant():
        for row in [
            ("AUTH_METHOD", "SIMPLE"),
            ("HTML_EXTRA_BODY", "planted"),
            ("AUTH_ROLES_WRITE", "READ"),
        ]:
            sql(database, "INSERT INTO preferences VALUES (?, ?)", *row)

    plant()
    owner = wiki.sign_in(OWNER)
    assert wiki.sign_in(VIEWER).get("/Home?edit").status_code == 403
    plant()
    owner.submit(owner.open("/-/admin"), PREFERENCES, site_name="Mine", server_name="planted..test")
    page = owner.get("/").text
    assert "Mine" in page
    assert "planted" not in page
    assert f'content="{wiki.url}/' in page


def test_defaults_are_seeded_once_and_a_change_reaches_every_worker(make_gateway):
    gateway = make_gateway(env={"OTTERGATE_OTTERWIKI_SITE_LOGO": "/seeded.png"}).start()
    wiki = gateway.new_wiki("--name", "Seeded Name")
    owner = wiki.sign_in(OWNER)

    def crowd():
        with ThreadPoolExecutor(12) as pool:
            return [page.text for page in pool.map(lambda _: owner.get("/-/log"), range(48))]

    assert all("Seeded Name" in page and "/seeded.png" in page for page in crowd())
    assert len(wiki.workers()) > 1
    owner.submit(owner.open("/-/admin"), PREFERENCES, site_name="Own Name", site_logo="")
    assert all("Own Name" in page for page in crowd())
    gateway.restart()
    page = owner.get("/").text
    assert "Own Name" in page
    assert "/seeded.png" not in page
