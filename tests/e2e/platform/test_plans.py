"""Each limit at its edge, by each way in."""

import base64
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agents import Clone, tool
from harness.gateway import EDITOR, OWNER, PEOPLE, VIEWER, Gateway, Wiki
from harness.machine import ROOT
from harness.repositories import run_git
from harness.visitor import html

MIB = 1 << 20
PLANS = """
[plans.pages]
pages = 3
[plans.files]
attachments_mib = 2
attachment_mib = 1
[plans.disk]
disk_mib = 1
"""
_seeds = itertools.count()


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """Has the example plans, and one for each limit."""
    top, tables = (ROOT / "deploy/plans.toml").read_text().split("\n\n", 1)
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), top=top, tables=tables + PLANS)
    yield gateway.start()
    gateway.stop()


def on_plan(gateway, plan):
    gateway.cli("user", "add", OWNER, "--plan", "premium")
    wiki = gateway.new_wiki()
    gateway.cli("user", "add", OWNER, "--plan", plan)
    return wiki


def noise(size):
    return random.Random(next(_seeds)).randbytes(size)


def writer(wiki, way):
    """Stores a page, or a file of Home's. Returns None, or the words of the refusal."""
    client = wiki.sign_in(EDITOR) if way in ("browser", "revert") else wiki.bearer()
    clone = Clone(wiki) if way == "git" else None

    def write(name, data):
        page, file = name.removesuffix(".md"), f"home/{name}"
        is_page, encoded = page != name, base64.b64encode(data).decode()
        if way == "git":
            clone.git("fetch")
            clone.git("reset", "--hard", "origin/main")
            done = run_git(clone.commit({name if is_page else file: data}).path, "push")
            return done.stderr if done.returncode else None
        if way == "mcp":
            if is_page:
                result = tool(client, "write_note", path=page, content=data.decode())
            else:
                result = tool(
                    client, "upload_attachment", path="Home", filename=name, content=encoded
                )
            return result if isinstance(result, str) else None
        if way == "revert":
            # Someone once deleted it.
            wiki.commit({name if is_page else file: data})
            wiki.git("rm", name if is_page else file)
            wiki.commit({})
            answer = client.send_form(f"/-/revert/{wiki.git('rev-parse', 'HEAD')}", message="Undo")
        elif way == "browser":
            answer = (
                client.save(page, data.decode()) if is_page else client.upload("Home", name, data)
            )
        elif is_page:
            answer = client.put(f"/api/v1/pages/{page}", json={"content": data.decode()})
        else:
            answer = client.post(
                "/api/v1/pages/Home/attachments", json={"filename": name, "content": encoded}
            )
        # The caller checks which of the two it should have been.
        assert answer.status_code in (201 if way == "rest" else 302, 403), answer.text
        return answer.text if answer.status_code == 403 else None

    return write


WAYS = pytest.mark.parametrize("way", ["browser", "rest", "mcp", "git", "revert"])


def stored(wiki):
    wiki.assert_sound()
    return set(wiki.git("ls-files").split()) - {"home.md"}


@WAYS
def test_the_page_limit(gateway, way):
    wiki = on_plan(gateway, "pages")
    write = writer(wiki, way)
    assert write("two.md", b"2") is write("three.md", b"3") is None
    refusal = write("four.md", b"4")
    assert "allows 3 pages" in refusal
    assert "larger plan" in refusal
    assert stored(wiki) == {"two.md", "three.md"}
    assert wiki.sign_in(EDITOR).save("Two", "edited").status_code == 302
    assert wiki.api().post("/pages/Two/rename", json={"new_path": "Second"}).is_success
    assert wiki.api().delete("/pages/Three").is_success
    assert write("four.md", b"4") is None


@WAYS
def test_the_attachment_limits(gateway, way):
    wiki = on_plan(gateway, "files")
    write = writer(wiki, way)
    assert "1 MiB for one attachment" in write("a.bin", noise(MIB + 1))
    assert write("a.bin", noise(MIB)) is write("b.bin", noise(MIB - 1)) is None
    assert "2 MiB of attachments" in write("c.bin", b"12")
    assert write("c.bin", b"1") is None
    assert stored(wiki) == {"home/a.bin", "home/b.bin", "home/c.bin"}
    assert way == "revert" or write("a.bin", noise(MIB)) is None


@WAYS
def test_the_disk_limit_counts_history(gateway, way):
    wiki = on_plan(gateway, "disk")
    write, api = writer(wiki, way), wiki.api()
    for number in range(2):
        assert write(f"{number}.bin", noise(230_000)) is None
        assert api.delete(f"/pages/Home/attachments/{number}.bin").is_success
    assert "1 MiB of disk" in write("last.bin", noise(300_000))
    assert stored(wiki) == set()
    assert write("small.md", b"x") is None
    usage = gateway.manager(OWNER).get(f"/api/wikis/{wiki.slug}").json()["usage"]
    assert 460_000 < usage["disk_bytes"] <= MIB


def test_a_refused_edit_keeps_its_text_and_an_attachment_is_no_way_round(gateway):
    wiki = on_plan(gateway, "pages")
    wiki.commit({"two.md": "2", "three.md": "3", "home/a.txt": "a"})
    editor = wiki.sign_in(EDITOR)
    page = editor.save("Four", "An hour's <work>")
    assert html(page).textarea.text.strip() == "An hour's <work>"
    assert editor.upload("Home", "sub.md", b"x").status_code == 403
    assert editor.send_form("/Home/attachment/a.txt", new_filename="a.md").status_code == 403
    assert editor.send_form("/Two/delete").status_code == 302
    editor.submit(page)
    assert stored(wiki) == {"three.md", "four.md", "home/a.txt"}


def test_a_limit_holds_under_concurrent_writes(gateway):
    wiki = on_plan(gateway, "pages")
    writers = [writer(wiki, way) for way in ("browser", "rest", "mcp", "git") * 3]
    with ThreadPoolExecutor(len(writers)) as pool:
        refusals = list(pool.map(lambda n: writers[n](f"p{n}.md", b"x"), range(len(writers))))
    assert refusals.count(None) == len(stored(wiki)) == 2


def test_a_downgrade_removes_nothing_and_switches_features_off(gateway):
    wiki = on_plan(gateway, "premium")
    wiki.commit({f"p{n}.md": "x" for n in range(5)} | {"p0/big.bin": noise(3 * MIB)})
    gateway.cli("grant", wiki.slug, "domain:example.org", "viewer")
    members = [wiki.sign_in(who) for who in PEOPLE[4:8]]
    assert all(member.get("/Home").is_success for member in members)
    for plan in ("pages", "files"):
        gateway.cli("user", "add", OWNER, "--plan", plan)
        assert wiki.sign_in(EDITOR).save("P1", plan).status_code == 302
    assert wiki.api().post("/pages/P0/rename", json={"new_path": "Moved"}).is_success
    gateway.cli("user", "add", OWNER, "--plan", "disk")
    assert wiki.sign_in(EDITOR).save("P1", "more").status_code == 403
    assert wiki.api().delete("/pages/P2").is_success
    editor = wiki.sign_in(EDITOR)
    assert editor.send_form("/-/revert/HEAD").status_code == 403
    assert editor.send_form("/P3/rename", new_pagename="P9").status_code == 403
    assert editor.send_form("/P3/delete", message="m" * 100_000).status_code == 302
    assert len(wiki.git("log", "-1", "--format=%B")) == 4096
    drafts = [editor.send_form("/D/draft", content="x" * size) for size in (60_000, 70_000)]
    assert [one.status_code for one in drafts] == [200, 403]

    gateway.cli("user", "add", OWNER, "--plan", "free")
    assert all(member.get("/Home").is_success for member in members)
    gateway.cli("grant", wiki.slug, VIEWER, "editor")
    assert "does not include the REST API" in wiki.api().get("/pages").json()["error"]
    assert "does not include git push" in Clone(wiki).commit({"a.md": "a"}).refused()
    assert tool(wiki.bearer(), "write_note", path="By MCP", content="x")["created"]
    claim = gateway.manager(OWNER).post(
        f"/api/wikis/{wiki.slug}/domains", json={"domain": "a.example"}
    )
    assert "custom domains" in claim.json()["error"]


def test_no_kind_of_grant_is_a_way_round_the_collaborator_limit(gateway):
    wiki, owner = on_plan(gateway, "free"), gateway.manager(OWNER)
    grants = f"/api/wikis/{wiki.slug}/grants"
    assert (
        "3 collaborators" in owner.post(grants, json={"subject": "a@a.org b@a.org"}).json()["error"]
    )
    gateway.cli("grant", wiki.slug, "everyone", "editor")
    people = [wiki.sign_in(who) for who in PEOPLE[10:16]]
    with ThreadPoolExecutor(len(people)) as pool:
        statuses = list(pool.map(lambda person: person.get("/Home").status_code, people))
    assert sorted(statuses) == [200] + [403] * 5
    left_out = people[statuses.index(403)]
    assert "3 collaborators" in left_out.get("/Home").json()["error"]
    assert "3 collaborators" in gateway.refused("grant", wiki.slug, "a@a.org", "viewer")
    gateway.cli("wiki", "set", wiki.slug, "--visibility", "public")
    assert (left_out.get("/Home").status_code, left_out.save("X", "x").status_code) == (200, 403)

    # Nor is taking the shared grant away, filling its place, and putting it back.
    gateway.cli("revoke", wiki.slug, "everyone")
    gateway.cli("grant", wiki.slug, "a@a.org", "viewer")
    gateway.cli("grant", wiki.slug, "domain:example.org", "editor")
    assert {person.save("X", "x").status_code for person in people} == {403}
    gateway.cli("revoke", wiki.slug, "a@a.org")
    assert left_out.save("X", "x").status_code == 302
    (seat,) = owner.get(grants).json()["seats"]
    assert owner.delete(f"/api/wikis/{wiki.slug}/seats/{seat['user']}").is_success
    assert owner.get(f"/api/wikis/{wiki.slug}").json()["collaborators"] == 2


def test_the_wiki_limit_holds_for_creating_restoring_and_receiving(gateway):
    who = PEOPLE[20]
    me = gateway.manager(who)
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda n: me.post("/api/wikis", json={"slug": f"own{n}"}), range(4)))
    (first,) = [Wiki(gateway, one.json()["slug"]) for one in made if one.is_success]
    assert "1 wiki for each user" in gateway.refused("wiki", "create", "more", "--owner", who)

    other, owner = on_plan(gateway, "premium"), gateway.manager(OWNER)
    gateway.cli("grant", other.slug, who, "owner")
    transfer = f"/api/wikis/{other.slug}/transfer"
    assert owner.post(transfer, json={"to": who}).json() == {"moved": False}
    assert owner.delete(f"/api/wikis/{other.slug}/grants/{OWNER}").status_code == 409
    assert me.post(transfer, json={"to": who}).status_code == 403
    assert "1 wiki" in gateway.refused("revoke", other.slug, OWNER)
    me.delete(f"/api/wikis/{first.slug}", params={"confirm": first.slug})
    assert me.post(transfer, json={"to": who}).json() == {"moved": True}
    assert me.get(f"/api/wikis/{other.slug}").json()["plan"]["name"] == "free"
    assert "1 wiki" in gateway.refused("wiki", "restore", first.slug)


def test_a_plan_can_come_from_the_environment_and_a_wrong_one_is_named(make_gateway):
    env = {"OTTERGATE_DEFAULT_PLAN": "small_team", "OTTERGATE_PLANS_SMALL_TEAM_WIKIS": "0"}
    assert "small_team plan" in make_gateway(env=env).refused(
        "wiki", "create", "one", "--owner", OWNER
    )
    problems = make_gateway(top='default_plan = "x"', tables="[plans.y]\npage = 1").refused("check")
    assert "[plans.x]" in problems
    assert "did you mean plans.y.pages" in problems
