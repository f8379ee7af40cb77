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
)
from harness.gateway import EDITOR, Gateway
from harness.machine import ROOT
from harness.peers import PEERS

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
