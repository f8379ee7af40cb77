"""Programs that use a wiki: git, and MCP clients."""

import contextlib
import itertools
import json
import subprocess

import httpx2
from anyio.from_thread import start_blocking_portal
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from .peers import PEERS
from .repositories import git, run_git

READING_TOOLS = {
    "read_note", "list_notes", "search_notes", "get_links", "get_history", "get_recent_changes",
    "find_orphaned_notes", "list_attachments", "download_attachment", "read_notes", "get_diff",
    "search", "fetch",
}  # fmt: skip
WRITING_TOOLS = {
    "write_note", "edit_note", "rename_note", "delete_note", "upload_attachment",
    "delete_attachment", "append_note", "change_notes", "restore_note",
}  # fmt: skip
#: Whoever may write is offered this too.
FOR_WRITERS = WRITING_TOOLS | {"list_proposals"}

_numbers = itertools.count()


def git_url(wiki, token=None, path=".git"):
    return f"http://{f'any:{token}@' if token else ''}{wiki.host}/{path}"


class Clone:
    def __init__(self, wiki, token=None, *flags, path=".git"):
        self.path = wiki.gateway.folder / f"clone{next(_numbers)}"
        git(
            wiki.gateway.folder,
            "clone",
            *flags,
            git_url(wiki, token or wiki.token(), path),
            self.path,
        )

    def git(self, *args):
        return git(self.path, *args)

    def commit(self, files, message="From a clone"):
        for name, content in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        self.git("add", "--all", "--force")
        self.git("commit", "--allow-empty", "--message", message)
        return self

    def push(self, *args):
        return self.git("push", *args)

    def refused(self, *args):
        done = run_git(self.path, "push", *args)
        assert done.returncode != 0, done.stderr
        return done.stderr


def rpc(client, method, params=None, path="/mcp"):
    message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params or {}}
    return client.post(path, json=message, headers={"MCP-Protocol-Version": "2025-11-25"})


def tool(client, name, /, at="/mcp", **arguments):
    """The structured result, or the text of the tool's error."""
    result = rpc(client, "tools/call", {"name": name, "arguments": arguments}, at).json()["result"]
    return result["content"][0]["text"] if result["isError"] else result["structuredContent"]


def tool_names(client):
    return {one["name"] for one in rpc(client, "tools/list").json()["result"]["tools"]}


class TypeScriptClient:
    """The official client, in a process of its own: see tests/peers/mcp-client.js."""

    def __init__(self, url, token=""):
        self.process = subprocess.Popen(
            ["node", PEERS / "mcp-client.js", url, token],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.__exit__(*error)

    def __getattr__(self, method):
        def call(argument=None):
            print(json.dumps([method, argument]), file=self.process.stdin, flush=True)
            answer = json.loads(self.process.stdout.readline())
            assert "thrown" not in answer, answer
            return answer

        return call


@contextlib.contextmanager
def python_client(url, token):
    @contextlib.asynccontextmanager
    async def connected():
        headers = {"Authorization": f"Bearer {token}"}
        http = httpx2.AsyncClient(headers=headers, timeout=120, trust_env=False)
        async with http, Client(streamable_http_client(url, http_client=http)) as client:
            yield client

    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(connected()) as client,
    ):
        assert client.protocol_version == "2026-07-28"

        def plain(method, *args):
            return portal.call(method, *args).model_dump(by_alias=True, mode="json")

        yield plain(client.list_tools), lambda name, values: plain(client.call_tool, name, values)


@contextlib.contextmanager
def typescript_client(url, token):
    with TypeScriptClient(url, token) as client:
        assert client.connect()["version"] == "2025-11-25"
        yield (
            client.listTools(),
            lambda name, values: client.callTool({"name": name, "arguments": values}),
        )


OFFICIAL_CLIENTS = [python_client, typescript_client]
