"""What a release's data holds, as plain values that two releases can compare."""

import json
import re
import subprocess
import tarfile

from .agents import git_url
from .gateway import EDITOR, OWNER, Wiki
from .machine import ROOT, free_port
from .repositories import git
from .visitor import html

RELEASES = sorted(path for path in (ROOT / "tests/released").glob("schema-*"))


def with_every_tool():
    """Nothing listens at the endpoint, and nothing here needs it to."""
    endpoint = f'url = "http://127.0.0.1:{free_port()}/v1"\nmodel = "none"'
    return f"[mcp]\nwidget = true\n[embeddings]\n{endpoint}\n"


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
