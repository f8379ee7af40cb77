"""MCP, with the official clients and the conformance suite."""

import base64
import os
import re
import subprocess

import pytest

from harness.agents import (
    FOR_WRITERS,
    OFFICIAL_CLIENTS,
    READING_TOOLS,
    WRITING_TOOLS,
    rpc,
    tool,
    tool_names,
)
from harness.gateway import EDITOR, OWNER, STRANGER, Gateway
from harness.machine import ROOT
from harness.peers import PEERS
from harness.visitor import SAME_ORIGIN

PICTURE = base64.b64encode((ROOT / "tests/fixtures/dot.png").read_bytes()).decode()


@pytest.mark.parametrize("connect", OFFICIAL_CLIENTS)
def test_an_official_client_calls_every_tool(wiki, connect):
    with connect(f"{wiki.url}/mcp", wiki.token("--user", EDITOR)) as (listing, call_tool):
        called = set()

        def call(name, **arguments):
            result = call_tool(name, arguments)
            assert not result["isError"], result
            called.add(name)
            return result["structuredContent"]

        first = call("write_note", path="Plan", content="# A\nzebra [[Home]]\n# B\nb\n")["revision"]
        call("edit_note", path="Plan", revision=first, old_string="b\n", new_string="c\n")
        assert call("read_note", path="plan", section="B")["content"] == "# B\nc\n"
        assert call("read_note", path="plan", revision=first)["content"].endswith("b\n")
        assert call("search_notes", query="zebra")["results"][0]["path"] == "Plan"
        assert call("list_notes", prefix="P")["total"] == 1
        assert call("get_links", path="Home")["linked_from"] == ["Plan"]
        assert [page["path"] for page in call("find_orphaned_notes")["pages"]] == ["Plan"]
        file = {"path": "Plan", "filename": "dot.png"}
        call("upload_attachment", **file, content=PICTURE, commit_message="A dot")
        assert call("get_recent_changes", limit=1)["entries"][0]["message"].startswith(
            "A dot\n\nVia: token "
        )
        assert call("list_attachments", path="Plan")["total"] == 1
        assert call("download_attachment", **file)["content"] == PICTURE
        assert call_tool("download_attachment", file)["content"][1]["data"] == PICTURE
        assert call("delete_attachment", **file)["deleted"]
        call("rename_note", path="Plan", new_path="Done")
        assert len(call("get_history", path="Done")["history"]) == 3
        assert call("delete_note", path="Done")["deleted"]
        assert call_tool("read_note", {"path": "Done"})["isError"]

        assert len(call("get_history", path="Done")["history"]) == 4
        assert call("restore_note", path="Done")["url"] == f"{wiki.url}/Done"
        call("append_note", path=f"{wiki.url}/Done", content="more", section="A")
        assert "+more" in call("get_diff", path="Done")["diff"]
        call("write_note", path="Notes/One", content="An old word")
        everywhere = {"action": "replace", "path": "/", "old_string": "old", "new_string": "new"}
        call("change_notes", changes=[everywhere])
        call("rename_note", path="Notes", new_path="Kept")
        read = call("read_notes", paths=["Kept/One", "Done", "Nothing"])["pages"]
        assert [one.get("content", "")[:6] for one in read] == ["An new", "# A\nze", ""]
        (hit,) = call("search", query="which of the zebras?")["results"]
        assert call("fetch", id=hit["id"])["text"] == read[1]["content"]
        assert call("list_proposals")["total"] == 0

    hints = {one["name"]: one["annotations"] for one in listing["tools"]}
    assert called == hints.keys() == READING_TOOLS | FOR_WRITERS
    assert {name for name in hints if not hints[name]["readOnlyHint"]} == WRITING_TOOLS
    assert hints["delete_note"]["destructiveHint"]
    assert wiki.git("log", "-1", "--format=%ae") == EDITOR
    assert wiki.workers() == []
    wiki.assert_sound()


#: Checks that call the suite's own fixture tools, or list what this server does not offer.
NOT_FOR_US = {
    "server-stateless": {
        "sep-2575-server-rejects-undeclared-capability",
        "sep-2575-missing-capability-http-400",
        "sep-2575-http-server-no-independent-requests-on-stream",
        "sep-2575-server-no-log-without-loglevel",
    },
    "caching": {"sep-2549-prompts-list-caching-hints"},
}


@pytest.mark.parametrize(
    ("scenario", "version"),
    [
        ("server-initialize", "2025-11-25"),
        ("ping", "2025-11-25"),
        ("tools-list", "2025-11-25"),
        ("dns-rebinding-protection", "2025-11-25"),
        ("tools-list", "2026-07-28"),
        ("server-stateless", "2026-07-28"),
        ("caching", "2026-07-28"),
        ("http-header-validation", "2026-07-28"),
    ],
)
def test_a_conformance_scenario_passes(root_wiki, scenario, version, tmp_path):
    suite = ["node", "--import", PEERS / "bearer.js", PEERS / "node_modules/.bin/conformance"]
    done = subprocess.run(
        [*suite, "server", "--url", f"{root_wiki.gateway.url}/mcp"]
        + ["--scenario", scenario, "--spec-version", version],
        env=os.environ | {"BEARER": root_wiki.token()},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    failed = set(re.findall(r"\[([\w-]+) *\] \S*FAILURE", done.stdout))
    assert failed == NOT_FOR_US.get(scenario, set()), done.stdout
    assert done.returncode == bool(failed), done.stderr
    assert "SUCCESS" in done.stdout


@pytest.fixture(scope="module")
def root_wiki(tmp_path_factory):
    """The suite tries DNS rebinding only on plain `localhost`."""
    folder = tmp_path_factory.mktemp("gateway")
    gateway = Gateway(folder, top='root_wiki = "main"', tables="[mcp]\nwidget = true").start()
    yield gateway.new_wiki(slug="main")
    gateway.stop()


@pytest.mark.parametrize("version", ["2025-03-26", "2025-06-18", "2025-11-25"])
def test_the_2025_revisions_are_spoken_with_or_without_a_slash(wiki, version):
    hello = {
        "protocolVersion": version,
        "capabilities": {},
        "clientInfo": {"name": "x", "version": "1"},
    }
    for path in ("/mcp", "/mcp/"):
        message = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": hello}
        assert wiki.bearer().post(path, json=message).json()["result"]["protocolVersion"] == version


def test_tools_are_offered_and_refused_by_right(gateway, wiki):
    head = wiki.git("rev-parse", "HEAD")
    arguments = {
        "path": "Home", "content": "eA==", "revision": head, "old_string": "first",
        "new_string": "x", "new_path": "N", "filename": "a", "query": "x",
    }  # fmt: skip
    viewer = wiki.bearer(wiki.token("--role", "viewer"))
    assert tool_names(viewer) == READING_TOOLS
    for name in WRITING_TOOLS:
        assert "not allowed" in tool(viewer, name, **arguments)

    gateway.cli("grant", wiki.slug, STRANGER, "read,write")
    writer = wiki.bearer(wiki.token("--user", STRANGER))
    assert tool_names(writer) == READING_TOOLS | FOR_WRITERS - {"upload_attachment"}
    assert "not allowed" in tool(writer, "upload_attachment", **arguments)
    gateway.cli("grant", wiki.slug, STRANGER, "read,write", "--unapproved")
    with_cookie = wiki.sign_in(OWNER)
    with_cookie.headers.update(SAME_ORIGIN)
    others = [(writer, 403), (wiki.bearer(gateway.new_wiki().token()), 401), (with_cookie, 401)]
    for name in READING_TOOLS | WRITING_TOOLS:
        for client, status in others:
            assert (
                rpc(client, "tools/call", {"name": name, "arguments": arguments}).status_code
                == status
            )

    gateway.cli("wiki", "set", wiki.slug, "--visibility", "public")
    refused = rpc(wiki.anonymous(), "tools/list")
    assert (refused.status_code, refused.json()["error"]) == (401, "Not authenticated")
    assert wiki.git("rev-parse", "HEAD") == head


def test_output_is_bounded_and_the_parts_add_up(wiki):
    text, data = "# Long\n" + "東é line\n" * 20_000, bytes(range(256)) * 400
    wiki.commit(
        {"long.md": text, "long/data.bin": data} | {f"p{n}.md": "zebra" for n in range(450)}
    )
    client = wiki.bearer()

    def parts(name, key, **arguments):
        offset = 0
        while offset is not None:
            result = tool(client, name, offset=offset, **arguments)
            assert len(str(result)) < 45_000
            yield result[key]
            offset = result.get("next_offset")

    assert "".join(parts("read_note", "content", path="Long")) == text
    file = {"path": "Long", "filename": "data.bin"}
    assert base64.b64decode("".join(parts("download_attachment", "content", **file))) == data
    assert [len(part) for part in parts("list_notes", "pages", limit=9999)] == [200, 200, 52]
    hits = [hit["path"] for part in parts("search_notes", "results", query="zebra") for hit in part]
    assert len(set(hits)) == len(hits) == 450
    assert tool(client, "get_recent_changes")["entries"][0]["pages_omitted"] == 431


def test_errors_say_how_to_recover(wiki):
    client, head = wiki.bearer(), wiki.git("rev-parse", "HEAD")
    assert head in tool(client, "write_note", path="Home", content="x")
    assert "Search for it" in tool(client, "read_note", path="Missing")
    assert "`content`" in tool(client, "write_note", path="New")
    assert "from the top" in tool(client, "read_note", path="../other/repo/home")
    assert rpc(client, "tools/call", {"name": "nothing"}).json()["error"]["code"] == -32602
    assert tool(client, "write_note", path="Large", content="x " * (3 << 20))["created"]
