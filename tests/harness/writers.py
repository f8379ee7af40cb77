"""Every way of writing to a wiki."""

from .agents import Clone, rpc
from .gateway import EDITOR
from .repositories import run_git


def writers(wiki):
    """Each stores a file by one way in, and returns its name if that was acknowledged."""
    token = wiki.token("--user", EDITOR)
    browser, agent, clone = wiki.sign_in(EDITOR), wiki.bearer(token), Clone(wiki, token)

    def save(name, text):
        return browser.save(name, text).status_code == 302 and f"{name}.md"

    def overwrite(_, text):
        return browser.save("again", text).status_code == 302 and "again.md"

    def upload(name, text):
        return browser.upload("Home", name, text.encode()).status_code == 302 and f"home/{name}"

    def rest(name, text):
        return (
            agent.put(f"/api/v1/pages/{name}", json={"content": text}).is_success and f"{name}.md"
        )

    def mcp(name, text):
        call = {"name": "write_note", "arguments": {"path": name, "content": text}}
        reply = rpc(agent, "tools/call", call)
        return reply.is_success and not reply.json()["result"]["isError"] and f"{name}.md"

    def push(name, text):
        run_git(clone.path, "fetch")
        clone.git("reset", "--hard", "origin/main")
        clone.commit({f"{name}.md": text})
        return run_git(clone.path, "push").returncode == 0 and f"{name}.md"

    return [save, overwrite, upload, rest, mcp, push]
