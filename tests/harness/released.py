"""What a release offers and what its data holds, as plain values that two releases can compare."""

import json
import re
import subprocess
import tarfile

from .agents import git_url, rpc
from .gateway import EDITOR, OWNER, Wiki
from .machine import ROOT, free_port
from .repositories import git
from .visitor import html

RELEASES = sorted(path for path in (ROOT / "tests/released").glob("schema-*"))


def with_every_tool():
    """Nothing listens at the endpoint, and nothing here needs it to."""
    endpoint = f'url = "http://127.0.0.1:{free_port()}/v1"\nmodel = "none"'
    return f"[mcp]\nwidget = true\n[embeddings]\n{endpoint}\n"


def surface(gateway):
    """A line for each command, flag, route, tool, argument and field of a result."""
    wiki = gateway.new_wiki()
    gateway.cli("wiki", "set", wiki.slug, "--semantic-search", "on")
    lines = set(commands(gateway, []))
    for document in (f"{gateway.url}/api/openapi.json", f"{wiki.url}/api/v1/openapi.json"):
        lines.update(routes(gateway.anonymous().get(document).json()))
    for tool in rpc(wiki.bearer(), "tools/list").json()["result"]["tools"]:
        name = f"tool {tool['name']}"
        lines.update([name, *arguments(name, tool["inputSchema"])])
        lines.update(f"{name} gives {one}" for one in fields(tool.get("outputSchema", {})))
    return lines


def commands(gateway, words):
    text, name = gateway.cli(*words, "--help"), " ".join(["ottergate", *words])
    places = re.search(r"Usage: (.*)", text)[1].split()[len(words) + 1 :]
    # What takes many values takes one too.
    places += [place.removesuffix("...") for place in places]
    yield from (f"{name} {place}" for place in places if place not in ("[OPTIONS]", "<COMMAND>"))
    for flags in re.findall(r"^ +(?:(-\w), )?(--[\w-]+)", text, re.MULTILINE):
        yield from (f"{name} {flag}" for flag in flags if flag not in ("", "-h", "--help"))
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for word in set(re.findall(r"^  ([\w-]+)", listed, re.MULTILINE)) - {"help"}:
        yield f"{name} {word}"
        yield from commands(gateway, [*words, word])


def routes(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield (name := f"{method.upper()} {path}")
            for one in operation.get("parameters", []):
                yield f"{name} {'needs' if one.get('required') else 'takes'} {one['name']}"
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from arguments(name, body["schema"])
            for status, answer in operation["responses"].items():
                for body in answer.get("content", {}).values() if status.startswith("2") else ():
                    yield from (f"{name} gives {one}" for one in fields(body["schema"]))


def arguments(name, schema):
    for one in schema.get("properties", {}):
        yield f"{name} {'needs' if one in schema.get('required', []) else 'takes'} {one}"


def fields(schema, prefix=""):
    for name, inner in schema.get("properties", {}).items():
        yield prefix + name
        yield from fields(inner.get("items", inner), f"{prefix}{name}.")


def contents(gateway):
    """All that the fixture's people can see of it, less the port and the times."""
    wiki, owner = Wiki(gateway, "team"), gateway.manager(OWNER)
    found = {" ".join(words): gateway.listing(*words) for words in LISTINGS}
    for path in ["", "/grants", "/tokens", "/domains", "/mirror"]:
        found[f"management {path}"] = owner.get(f"/api/wikis/team{path}").json()
    found["management "].pop("usage"), found["management "].pop("awake", None)
    found["management /mirror"] = {"url": found["management /mirror"]["mirror"]["url"]}
    events = owner.get("/api/wikis/team/audit").json()["events"][::-1]
    found["audit"] = [one for one in events if not one["action"].endswith("sign-in")]
    found["clients"] = gateway.manager(EDITOR).get("/api/me/clients").json()
    person = wiki.sign_in(EDITOR)
    for path in ["/pages", "/pages/Zoë", "/pages/Zoë/history", "/pages/Zoë/attachments/dot.png"]:
        found[f"rest {path}"] = person.get(f"/api/v1{path}").json()
    found["search"] = person.get("/api/v1/search?q=otters").json()
    found["site name"] = "Team Site" in person.get("/").text
    found["draft"] = "half a thought" in person.send_form("/Home?edit", draft="edit").text
    text = json.dumps(found).replace(str(gateway.port), "PORT")
    return json.loads(
        text, object_hook=lambda one: {k: v for k, v in one.items() if k[-2:] != "at"}
    )


LISTINGS = [("user", "list"), ("wiki", "list"), ("token", "list", "team")]


def sights(gateway, credentials):
    """All that each token, the public and each share link is shown of the wiki with rules."""
    wiki = Wiki(gateway, "rules")
    found = {who: sight(wiki, who, credentials["tokens"].get(who)) for who in credentials["looks"]}
    for name, (address, *others) in credentials["links"].items():
        guest = wiki.anonymous()
        found[name] = {"text": html(guest.open(address)).select_one("article").text.split()}
        found[name] |= {path: guest.get(path).status_code for path in others}
    return found


def sight(wiki, who, token):
    client, pages = wiki.bearer(token) if token else wiki.anonymous(), {}
    for listed in client.get("/api/v1/pages").json()["pages"]:
        page = client.get(f"/api/v1/pages/{listed['path']}").json()
        pages[page["path"]] = f"{page['content']} ({page.get('protected') or 'no rule'})"
    proposals = client.get("/api/v1/proposals").json().get("proposals", [])
    clone, path = wiki.gateway.folder / f"{who}.git", "signed-in.git" if token else ".git"
    git(clone.parent, "clone", "--bare", git_url(wiki, token, path), clone)
    changes = git(clone, "log", "--format=", "--raw", "--no-renames", "-m", "--abbrev=10")
    versions = re.findall(r"^:\S+ \S+ \S+ (\w+) [AMT]\t(.*)", changes, re.MULTILINE)
    return {
        "pages": pages,
        "proposals": [f"{one['message']} ({one['status']})" for one in proposals],
        "commits": git(clone, "log", "--topo-order", "--format=%h %s", "--abbrev=10").splitlines(),
        "versions": sorted({f"{file} {blob}" for blob, file in versions}),
        # This counts those that no commit leads to as well.
        "objects": git(clone, "cat-file", "--batch-all-objects", "--batch-check").count("\n") + 1,
    }


def load_platform(platform, archive):
    """Fills a new database and its place in the bucket, with no gateway's help."""
    with tarfile.open(archive) as recorded:
        files = {one.name: recorded.extractfile(one).read() for one in recorded}
    postgres = platform.postgres
    command = [postgres.programs / "psql", "-Xq1", "-vON_ERROR_STOP=1", "-f-"]
    command.append(postgres.url(platform.database))
    subprocess.run(command, input=files.pop("dump.sql"), stdout=subprocess.DEVNULL, check=True)
    for name, content in files.items():
        platform.put(name.removeprefix("bucket/"), content)


def within(old, new):
    """`new`, less the fields that `old` lacks: a later release may add some."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: within(old[name], new[name]) for name in old if name in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(within, old, new))
    return new
