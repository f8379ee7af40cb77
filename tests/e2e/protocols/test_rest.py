"""The REST API: its routes, its refusals, and its document."""

import base64
import json
import random

import jsonschema
import openapi_spec_validator
import pytest

from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER
from harness.machine import ROOT
from harness.visitor import html

PICTURE = (ROOT / "tests/fixtures/dot.png").read_bytes()
KEY, OLD_KEY = "current-0123456789abcdef", "previous-0123456789abcdef"


def b64(data):
    return base64.b64encode(data).decode()


@pytest.fixture
def api(wiki):
    """Checks each answer against the OpenAPI document."""
    client = wiki.api(wiki.token("--user", EDITOR))
    paths = client.get("/openapi.json").json()["paths"]

    def check(response):
        path = response.url.path.removeprefix("/api/v1")
        shapes = [
            operation["responses"].get(str(response.status_code))
            for template, methods in paths.items()
            if (operation := methods.get(response.request.method.lower()))
            and template.split("/")[1] == path.split("/")[1]
        ]
        if response.is_success:
            schemas = [one["content"]["application/json"]["schema"] for one in shapes if one]
            jsonschema.validate(json.loads(response.read()), {"anyOf": schemas})

    client.event_hooks["response"] = [check]
    return client


def put(api, path, content, **more):
    response = api.put(f"/pages/{path}", json={"content": content, **more})
    assert response.is_success, response.text
    return response.json()


def paths(listing, key="pages"):
    return [page["path"] for page in listing.json()[key]]


def test_the_browser_and_the_api_see_each_others_writes_at_once(wiki, api):
    browser = wiki.sign_in(EDITOR)
    for round in range(5):
        browser.save("Shared", f"browser{round}")
        page = api.get("/pages/Shared").json()
        assert page["content"] == f"browser{round}\n"
        put(api, "Shared", f"script{round}", revision=page["revision"], commit_message="a\0\n\nb")
        assert f"script{round}" in browser.get("/Shared").text
    assert len(html(browser.get("/Shared/history")).select("input[name=rev_a]")) == 10
    assert browser.get("/-/changelog").status_code == 200
    wiki.assert_sound()


def test_a_stale_or_missing_revision_never_overwrites(wiki, api):
    stale = put(api, "Page", "one")["revision"]
    wiki.sign_in(OWNER).save("Page", "two")
    current = wiki.git("rev-parse", "HEAD")
    edit = {"old_string": "two", "new_string": "three"}
    for response in [
        api.put("/pages/Page", json={"content": "three"}),
        api.put("/pages/Page", json={"content": "three", "revision": stale}),
        api.patch("/pages/Page", json=edit | {"revision": stale}),
        api.delete(f"/pages/Page?revision={stale}"),
        api.post("/pages/Page/rename", json={"new_path": "New", "revision": stale}),
    ]:
        assert (response.status_code, response.json()["current_revision"]) == (409, current)
    assert api.put("/pages/Gone", json={"content": "x", "revision": stale}).status_code == 409
    assert wiki.git("rev-parse", "HEAD") == current


@pytest.mark.parametrize("branch_moved", [True, False])
@pytest.mark.one_machine
def test_a_write_cut_short_by_a_crash_is_whole_or_absent(wiki, api, branch_moved):
    old = put(api, "Linker", "[[Home]]")["revision"]
    new = api.post("/pages/Home/rename", json={"new_path": "Start"}).json()["revision"]
    wiki.git("reset", "--hard", old)
    (wiki.repo / ".git/OTTERGATE_MOVE").write_text(f"{old} {new}\n")
    if branch_moved:
        wiki.git("update-ref", "HEAD", new)
        (wiki.repo / "home.md").unlink()
    assert wiki.sign_in(OWNER).get("/Start").status_code == (200 if branch_moved else 404)
    assert wiki.git("rev-parse", "HEAD") == (new if branch_moved else old)
    wiki.assert_sound()


def test_a_rename_takes_everything_along_in_one_commit(wiki, api):
    first = put(api, "Old Name", "Text\n\nmore\n\n![](/Old%20Name/dot.png)\n")["revision"]
    put(api, "Old Name/Sub", "Up: [[Old Name]]")
    put(api, "Other", "[[See|old name#top]] [[Old Name/Sub]] [x](/Old%20Name) `[[Old Name]]`")
    api.post("/pages/Old Name/attachments", json={"filename": "dot.png", "content": b64(PICTURE)})
    assert api.post("/pages/Old Name/rename", json={"new_path": "Other"}).status_code == 409
    before = wiki.git("rev-parse", "HEAD")

    done = api.post("/pages/Old Name/rename", json={"new_path": "Area/New"}).json()
    assert (done["old_path"], done["new_path"]) == ("Old Name", "Area/New")
    assert sorted(done["updated_pages"]) == ["Area/New", "Area/New/Sub", "Other"]
    assert wiki.git("rev-parse", "HEAD^") == before
    expected = "[[See|Area/New#top]] [[Area/New/Sub]] [x](/Area/New) `[[Old Name]]`"
    assert api.get("/pages/Other").json()["content"] == expected
    assert api.get("/pages/Area/New/history").json()["history"][-1]["revision"] == first
    assert "/Old%20Name/" in api.get(f"/pages/Area/New?revision={first}").json()["content"]
    assert wiki.sign_in(VIEWER).get("/Area/New/dot.png", follow_redirects=True).content == PICTURE

    api.delete("/pages/Area/New")
    assert wiki.git("ls-files").split() == ["area/new/sub.md", "home.md", "other.md"]
    wiki.assert_sound()


def test_attachments_go_both_ways(wiki, api):
    large, browser = random.Random(1).randbytes(9 << 20), wiki.sign_in(EDITOR)
    upload = {"filename": "Größe.bin", "content": base64.encodebytes(large).decode()}
    assert api.post("/pages/Nowhere/attachments", json=upload).status_code == 404
    stored = api.post("/pages/Home/attachments", json=upload)
    assert (stored.status_code, stored.json()["size"]) == (201, len(large))
    assert browser.get("/Home/a/Größe.bin").content == large

    browser.upload("Home", "dot.png", PICTURE)
    listing = api.get("/pages/Home/attachments").json()
    assert [(one["filename"], one["mime_type"]) for one in listing["attachments"]] == [
        ("Größe.bin", "application/octet-stream"),
        ("dot.png", "image/png"),
    ]
    assert api.get("/pages/Home/attachments/Größe.bin").json()["content"] == b64(large)
    assert api.delete("/pages/Home/attachments/dot.png").json()["deleted"]
    assert api.get("/pages/Home/attachments/dot.png").status_code == 404
    wiki.assert_sound()


@pytest.mark.one_machine
def test_the_index_follows_head_whoever_moves_it_and_can_be_thrown_away(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    api = wiki.api()

    def everything():
        routes = ["/pages", "/links", "/changelog", "/search?q=zebra", "/pages/Home/history"]
        return [api.get(route).json() for route in routes]

    empty, start = everything(), wiki.git("rev-parse", "HEAD")
    wiki.git("switch", "--create", "side")
    wiki.commit({"side.md": "zebra [[Home]]"})
    side = wiki.git("rev-parse", "HEAD")
    wiki.git("switch", "main")
    put(api, "Main", "zebra zebra")
    everything()
    wiki.git("merge", "side")
    assert api.get("/pages/Side").json()["revision"] == side
    assert paths(api.get("/search?q=zebra"), "results") == ["Main", "Side"]

    def without_order(answers):
        answers[2]["entries"].sort(key=lambda entry: entry["revision"])
        return answers

    full = without_order(everything())
    (index,) = gateway.indexes.glob("*/pages.db")
    index.unlink()
    assert without_order(everything()) == full
    gateway.stop()
    index.write_bytes(index.read_bytes()[:4096] + b"\xff" * 50_000)
    gateway.start()
    assert without_order(everything()) == full
    wiki.git("reset", "--hard", start)
    assert everything() == empty

    gateway.cli("wiki", "delete", wiki.slug, "--yes")
    assert list(gateway.indexes.iterdir()) == []


def test_every_route_is_refused_to_those_without_the_right(gateway, wiki):
    document = wiki.anonymous().get("/api/v1/openapi.json").json()
    openapi_spec_validator.validate(document)
    assert wiki.anonymous().get("/api/v1/health").json() == {"status": "ok"}
    wiki.commit({"home/a.txt": "x"})
    head = wiki.git("rev-parse", "HEAD")
    body = {"content": "eA==", "revision": head, "filename": "b", "new_path": "N"}
    callers = {
        "anonymous": (wiki.anonymous(), 401, 401),
        "another wiki's token": (wiki.bearer(gateway.new_wiki().token()), 401, 401),
        "stranger": (wiki.sign_in(STRANGER), 403, 403),
        "viewer": (wiki.sign_in(VIEWER), 200, 403),
        "viewer token": (wiki.bearer(wiki.token("--role", "viewer")), 200, 403),
        "viewer's token": (wiki.bearer(wiki.token("--user", VIEWER, "--role", "viewer")), 200, 403),
    }
    routes = [(m.upper(), path) for path, methods in document["paths"].items() for m in methods]
    assert len(routes) >= 16
    for method, template in routes:
        url = "/api/v1" + template.format(path="Home", filename="a.txt", id=1) + "?q=x&paths=Home"
        for who, (client, to_read, to_write) in callers.items():
            answer = client.request(
                method, url, json=body, headers={"Sec-Fetch-Site": "same-origin"}
            )
            expected = 200 if template == "/health" else to_read if method == "GET" else to_write
            if expected == 200:
                absent = template == "/semantic-search" or "{id}" in template
                expected = 404 if absent else 403 if template == "/activity" else 200
            assert answer.status_code == expected, (who, method, template)

    gateway.cli("grant", wiki.slug, STRANGER, "read,write")
    writer = wiki.api(wiki.token("--user", STRANGER))
    assert writer.post("/pages/Home/attachments", json=body).status_code == 403
    assert wiki.sign_in(OWNER).delete("/api/v1/pages/Home").status_code == 403
    gateway.cli("wiki", "set", wiki.slug, "--visibility", "public")
    assert wiki.anonymous().get("/api/v1/pages/Home").status_code == 200
    assert wiki.anonymous().delete("/api/v1/pages/Home").status_code == 401
    assert wiki.git("rev-parse", "HEAD") == head


def test_the_internal_api_key_opens_rest_alone_and_can_be_rotated(make_gateway, wiki):
    assert wiki.api(KEY).get("/pages").json()["error"] == "Invalid token"
    gateway = make_gateway(
        tables='[api]\nkey_file = "key"', env={"OTTERGATE_API_PREVIOUS_KEY": OLD_KEY}
    )
    (gateway.folder / "key").write_text("short\n")
    assert "16 or more" in gateway.refused("serve")
    (gateway.folder / "key").write_text(f"{KEY}\r\n")
    wiki = gateway.start().new_wiki()
    for key in (KEY, OLD_KEY):
        put(wiki.api(key), key[:7], "x")
        for path in ("/Home", "/mcp", "/.git/info/refs?service=git-upload-pack", "/auth/me"):
            assert wiki.bearer(key).get(path).status_code == 401
    assert wiki.git("log", "-1", "--format=%an") == "Internal API"
    assert wiki.api(KEY + "x").get("/pages").json()["error"] == "Invalid API key"
    assert wiki.api().get("/pages").status_code == 200
    gateway.flush_log()
    assert KEY not in gateway.log()
