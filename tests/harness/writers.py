"""Every way of writing to a wiki."""

from .agents import Clone, rpc
from .gateway import EDITOR, OWNER
from .git_servers import TOKEN
from .repositories import git, run_git


def writers(wiki):
    """Each stores a file by one way in, and returns its name if that was acknowledged."""
    token = wiki.token("--user", EDITOR)
    browser, agent, clone = wiki.sign_in(EDITOR), wiki.bearer(token), Clone(wiki, token)
    proposer = wiki.api(wiki.token("--user", EDITOR, "--role", "contributor"))
    reviewer = wiki.gateway.manager(EDITOR)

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

    def accept(name, text):
        proposed = proposer.put(f"/pages/{name}", json={"content": text})
        if not proposed.is_success:
            return False
        route = f"/api/wikis/{wiki.slug}/proposals/{proposed.json()['proposal']['id']}/accept"
        return reviewer.post(route, json={}).is_success and f"{name}.md"

    def push(name, text):
        run_git(clone.path, "fetch")
        clone.git("reset", "--hard", "origin/main")
        clone.commit({f"{name}.md": text})
        return run_git(clone.path, "push").returncode == 0 and f"{name}.md"

    return [save, overwrite, upload, rest, mcp, accept, push]


def mirror_writer(wiki, server):
    """The same for a mirror's pull, which is acknowledged when the page can be read."""
    clone, reader, bare = Clone(wiki), wiki.api(), server.folder / "remote.git"
    git(server.folder, "clone", "--bare", clone.path, bare)
    url = f"https://git.localhost:{server.port}/{bare.name}"
    settings = {"url": url, "token": TOKEN, "pull": True}
    owner = wiki.gateway.manager(OWNER)
    owner.put(f"/api/wikis/{wiki.slug}/mirror", json=settings).raise_for_status()
    waiting = []

    def pull(name, text):
        if not waiting:
            clone.commit({f"{name}.md": text})
            clone.git("push", bare, "HEAD")
            waiting.append(name)
        return reader.get(f"/pages/{waiting[0]}").is_success and f"{waiting.pop()}.md"

    return pull
