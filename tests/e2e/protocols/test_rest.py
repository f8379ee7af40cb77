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


def test_a_page_is_written_read_edited_and_deleted_without_a_worker(gateway, wiki, api):
    gateway.cli("user", "add", EDITOR, "--name", "Zoë 山田")
    text = (
        "---\ntitle: The Plan\ncategory: work\ntags: [a, b]\n---\n# One\nSee [[Home]].\n## Two\nx\n"
    )
    created = api.put("/pages/projects/plan", json={"content": text, "commit_message": "Begin"})
    assert created.status_code == 201
    first = wiki.git("rev-parse", "HEAD")
    assert created.json() == {
        "name": "The Plan", "path": "Projects/Plan", "revision": first, "created": True,
        "url": f"{wiki.url}/Projects/Plan",
    }  # fmt: skip
    assert wiki.git("log", "-1", "--format=%an <%ae> %s") == f"Zoë 山田 <{EDITOR}> Begin"

    page = api.get("/pages/Projects/Plan").json()
    assert (page["content"], page["links_to"], page["revision"]) == (text, ["Home"], first)
    assert page["frontmatter"] == {"title": "The Plan", "category": "work", "tags": ["a", "b"]}
    assert page["last_commit"]["author"] == "Zoë 山田"
    assert api.get("/pages/Home").json()["linked_from"] == ["Projects/Plan"]
    assert api.get("/pages/Projects/Plan?section=two").json()["content"] == "## Two\nx\n"
    assert "One > Two" in api.get("/pages/Projects/Plan?section=no").json()["error"]

    edit = {"revision": first[:7], "old_string": "x\n", "new_string": "y\n"}
    second = api.patch("/pages/Projects/Plan", json=edit).json()["revision"]
    assert (wiki.repo / "projects/plan.md").read_text() == text.replace("x\n", "y\n")
    assert (
        put(api, "Projects/Plan", text.replace("x\n", "y\n"), revision=second)["revision"] == second
    )
    history = api.get("/pages/Projects/Plan/history").json()["history"]
    assert [commit["revision"] for commit in history] == [second, first]
    assert len(api.get("/pages/Projects/Plan/history?limit=1").json()["history"]) == 1

    assert api.delete("/pages/Projects/Plan").json().items() > {
        ("deleted", True),
        ("path", "Projects/Plan"),
    }
    assert api.get("/pages/Projects/Plan").status_code == 404
    assert api.get(f"/pages/Projects/Plan?revision={first[:7]}").json()["content"] == text
    entries = api.get("/changelog?limit=3").json()["entries"]
    assert [entry["pages_affected"] for entry in entries] == [["Projects/Plan"]] * 3
    assert not (wiki.repo / "projects").exists()
    wiki.assert_sound()
    assert wiki.workers() == []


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


def test_bad_input_is_refused_with_its_cause(wiki, api):
    revision = put(api, "Page", "aaa b")["revision"]
    edit = {"revision": revision, "new_string": "c"}
    file = {"filename": "a.txt", "content": b64(b"x")}
    for method, path, body, cause in [
        ("PUT", "/pages/New", {}, "content"),
        ("PUT", "/pages/New", {"content": 1}, "content"),
        ("PUT", "/pages/New", [], "JSON object"),
        ("PUT", "/pages/New", {"content": "x", "more": [0] * 20_000}, "values"),
        ("PUT", "/pages/New", {"content": "x", "more": json.loads("[" * 99 + "]" * 99)}, "nested"),
        ("PUT", "/pages/New", {"content": "x" * (16 << 20) + "x"}, "16 MiB"),
        ("PUT", "/pages/New", {"content": "x", "commit_message": "m" * 5000}, "commit_message"),
        ("PUT", "/pages/" + "n" * 300, {"content": "x"}, "too long"),
        ("PUT", "/pages/!!", {"content": "x"}, "no letter"),
        ("PUT", "/pages/Page", {"content": "x", "revision": revision[:6]}, "7 to 40"),
        ("PATCH", "/pages/Page", edit | {"old_string": "aa"}, "more than once"),
        ("PATCH", "/pages/Page", edit | {"old_string": "z"}, "not found"),
        ("PATCH", "/pages/Page", edit | {"old_string": ""}, "empty"),
        ("POST", "/pages/Page/rename", {"new_path": "PAGE"}, "same page"),
        ("POST", "/pages/Page/attachments", file | {"content": "%%"}, "base64"),
        ("POST", "/pages/Page/attachments", file | {"filename": "a.md"}, "page"),
        ("GET", "/pages?updated_since=yesterday", None, "2026-01-31"),
        ("GET", "/search", None, "query"),
        ("GET", "/changelog?limit=-1", None, "arguments"),
    ]:
        response = api.request(method, path, json=body)
        assert response.status_code == 422, (path, response.text)
        assert cause in response.json()["error"]
    assert api.post("/pages/Page").status_code == 405
    assert api.get("/nothing").status_code == 404
    assert wiki.git("rev-parse", "HEAD") == revision

    for encoding in ("utf-8-sig", "utf-16"):
        body = '{"content": "é\\r\\n"}'.encode(encoding)
        assert api.put(f"/pages/{encoding}", content=body).status_code == 201
        assert (wiki.repo / f"{encoding}.md").read_bytes() == "é\n".encode()


@pytest.mark.one_machine
def test_no_path_or_symlink_reaches_outside_or_into_git(wiki, api, tmp_path):
    (tmp_path / "secret.md").write_text("outside")
    (wiki.repo / "out").symlink_to(tmp_path)
    for name, target in [("leak.md", tmp_path / "secret.md"), ("config.md", ".git/config")]:
        (wiki.repo / name).symlink_to(target)
    (wiki.repo / "alias.md").symlink_to("home.md")
    wiki.commit({})
    (wiki.repo / "uncommitted").symlink_to(tmp_path)
    before = (wiki.repo / ".git/config").read_text()

    for path in ("Leak", "Config", "Out/Secret", "Uncommitted/Secret"):
        assert api.get(f"/pages/{path}").status_code == 404
        assert api.put(f"/pages/{path}", json={"content": "x"}).status_code == 422
    for path in ("../x", "a/../../x", ".git/config", "a\\..\\x", ".GIT/hooks/x", "git~1/x"):
        assert api.post("/pages/Home/rename", json={"new_path": path}).status_code == 422
    for name in ("../x", "..", ".git", ".gitignore", "a/b", "..\\x", "．．／x"):
        upload = {"filename": name, "content": b64(b"x")}
        assert api.post("/pages/Home/attachments", json=upload).status_code == 422
    assert api.get("/search?q=outside").json()["total"] == 0
    assert [file.name for file in tmp_path.iterdir()] == ["secret.md"]
    assert (tmp_path / "secret.md").read_text() == "outside"
    assert (wiki.repo / ".git/config").read_text() == before

    put(api, "Home", "changed", revision=api.get("/pages/Home").json()["revision"])
    assert api.get("/pages/Alias").json()["content"] == "changed"


@pytest.mark.one_machine
def test_uncommitted_text_is_committed_and_not_overwritten(wiki, api):
    revision = put(api, "Page", "one")["revision"]
    (wiki.repo / "page.md").write_text("left by a crash")
    assert api.put("/pages/Page", json={"content": "two", "revision": revision}).status_code == 409
    assert api.get("/pages/Page").json()["content"] == "left by a crash"
    wiki.assert_sound()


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


def test_listing_filters_and_links(wiki, api):
    put(api, "A/One", "---\ncategory: Work\ntags: x, y\n---\n[[A/Two]] [[Missing]] three")
    put(api, "A/Two", "---\ntags: [y]\n---\n")
    assert paths(api.get("/pages")) == ["A/One", "A/Two", "Home"]
    assert api.get("/pages").json()["pages"][0]["content_length"] == 3
    for query, expected in {
        "prefix=a/": ["A/One", "A/Two"],
        "category=work": ["A/One"],
        "tag=Y&prefix=A/T": ["A/Two"],
        "updated_since=2999-01-01": [],
        "updated_since=2020-01-01T00:00:00+02:00&limit=1&offset=2": ["Home"],
    }.items():
        assert paths(api.get(f"/pages?{query}")) == expected
    assert api.get("/links/Missing").json()["linked_from"] == ["A/One"]
    graph = api.get("/links").json()
    assert graph["nodes"] == ["A/One", "A/Two", "Home", "Missing"]
    assert {"source": "A/One", "target": "A/Two"} in graph["edges"]


def test_search_ranks_and_knows_accents_and_cjk(wiki, api):
    wiki.commit(
        {
            "otters.md": "About them.",
            "zoo.md": "filler " * 100 + "The otters eat crème brûlée. " + "filler " * 100,
            "tokyo.md": "私は東京都に住んでいます。",
            "kyoto.md": "京都と東の国。한국어를 배웁니다.",
        }
    )

    def found(query):
        return paths(api.get("/search", params={"q": query}), "results")

    assert found("OTTER") == ["Otters", "Zoo"]
    assert found("creme BRULEE") == found('"eat crème"') == ["Zoo"]
    assert found('"crème eat"') == found("walrus") == []
    assert (found("東京"), found("한국어")) == (["Tokyo"], ["Kyoto"])
    assert found('" OR * NEAR( title: ^') == found("***") == []
    (hit,) = api.get("/search?q=brulee").json()["results"]
    assert "otters eat crème brûlée" in hit["snippet"]
    assert len(hit["snippet"]) < 220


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


def test_a_name_that_cleans_to_another_is_still_not_overwritten(api):
    for name in (" -a", "Notes / "):
        put(api, name, "one")
        assert api.put(f"/pages/{name}", json={"content": "two"}).status_code == 409
        assert api.get(f"/pages/{name}").json()["content"] == "one"


def test_a_rename_cannot_blow_pages_up(api):
    put(api, "Many", "[[Home]]" * 100_000)
    refused = api.post("/pages/Home/rename", json={"new_path": "n" * 250})
    assert "too large" in refused.json()["error"]
