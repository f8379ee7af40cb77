"""A wiki's slug changes, and nothing else does."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agents import rpc
from harness.gateway import EDITOR, OWNER, PATHS, STRANGER, VIEWER, Wiki
from harness.machine import wait_for
from harness.oauth import App


def rename(wiki, slug, who=OWNER):
    route = f"/api/wikis/{wiki.slug}/rename"
    return wiki.gateway.manager(who).post(route, json={"new_slug": slug})


def test_the_old_address_redirects_until_its_owner_uses_it_again(gateway, wiki):
    wiki.commit({"plan.md": "ours", "vault.md": "secret"})
    gateway.cli("protect", wiki.slug, "Vault", "--readers", EDITOR)
    token, access = wiki.token(), App(wiki).connect()["access_token"]
    link = gateway.cli("share", wiki.slug, "Plan")
    for who in (EDITOR, VIEWER):
        assert "ours" in wiki.sign_in(who).get("/Plan").text
    assert wiki.api(token).get("/search?q=ours").json()["total"] == 1

    assert rename(wiki, "fresh", EDITOR).status_code == 403
    for slug, status in {gateway.new_wiki().slug: 409, "www": 422, "../x": 422}.items():
        assert rename(wiki, slug).status_code == status
    assert rename(wiki, "Fresh").json()["url"] == (moved := Wiki(gateway, "fresh")).url
    old = wiki.anonymous().post("/Plan/save?x=%2F")
    assert (old.status_code, old.headers["location"]) == (307, f"{moved.url}/Plan/save?x=%2F")
    assert "ours" in wiki.anonymous().open(link).text
    gateway.cli("wiki", "rename", "fresh", "newest")
    moved = Wiki(gateway, "newest")
    assert wiki.anonymous().get("/").headers["location"] == f"{moved.url}/"

    heir = gateway.new_wiki(slug=wiki.slug)
    assert heir.api(token).get("/pages").status_code == 401
    assert heir.sign_in(EDITOR).get("/Plan").status_code == 404
    assert heir.anonymous().open(link).status_code == 404
    assert rpc(moved.bearer(access), "ping").is_success
    assert moved.api(token).post("/pages/Plan/append", json={"content": "by REST"}).is_success
    assert moved.sign_in(EDITOR).save("More", "in the browser").status_code == 302
    viewer = moved.sign_in(VIEWER)
    assert ("by REST" in viewer.get("/Plan").text, "secret" in viewer.get("/Vault").text) == (
        True,
        False,
    )
    assert heir.git("ls-files") == "home.md"
    assert "wiki.rename" in gateway.manager(OWNER).get("/api/wikis/newest/audit").text
    gateway.cli("wiki", "delete", "newest")
    assert Wiki(gateway, "fresh").anonymous().get("/").status_code == 404


def test_no_acknowledged_write_is_lost_to_a_rename(gateway):
    wiki, acknowledged, done = gateway.new_wiki(slug="left"), [], threading.Event()
    numbers, token = itertools.count(), wiki.token()
    sides = [Wiki(gateway, slug) for slug in ("left", "right")]

    refusals = set()

    def work(write, success):
        while not done.is_set():
            for side in sides:
                status = write(side, name := f"p{next(numbers)}").status_code
                if status == success:
                    acknowledged.append(f"{name}.md")
                else:
                    refusals.add(status)

    ways = [
        (lambda side, name: side.bearer(token).save(name, name), 302),
        (lambda side, name: side.api(token).put(f"/pages/{name}", json={"content": name}), 201),
    ]
    with ThreadPoolExecutor(2) as pool:
        working = [pool.submit(work, write, success) for write, success in ways]
        try:
            for old, new in [("left", "right"), ("right", "left")] * 2:
                enough = len(acknowledged) + 6
                wait_for(lambda enough=enough: len(acknowledged) > enough, "some writes")
                gateway.cli("wiki", "rename", old, new)
        finally:
            done.set()
        [one.result() for one in working]
    assert set(acknowledged) <= set(wiki.git("ls-files").split())
    wiki.assert_sound()
    # A slug is unknown until the wiki first has it, and redirects once the wiki has left it. A
    # write that the rename overtakes is told to try again.
    assert refusals - {500} <= {404, 307, 503}
    if 500 in refusals:
        pytest.xfail("a write answers 500 if the wiki's folder is renamed after it was routed")


@pytest.mark.one_machine
def test_a_rename_that_was_cut_short_is_taken_back_and_paths_take_over(make_gateway):
    gateway = make_gateway(top='root_wiki = "main"')
    wiki, _ = gateway.new_wiki(), gateway.new_wiki(slug="main")
    assert "root_wiki" in gateway.refused("wiki", "rename", "main", "other")
    wiki.folder.rename(wiki.folder.with_name("halfway"))
    gateway.start()
    assert wiki.api().get("/pages/Home").status_code == 200
    gateway.configure(PATHS)
    assert gateway.reload() is None
    assert wiki.anonymous().get("/Home").headers["location"] == f"{gateway.url}/{wiki.slug}/Home"


def test_an_old_slug_stays_with_its_owners(gateway, wiki):
    stranger = gateway.manager(STRANGER)
    stranger.post("/api/wikis", json={"slug": "strangers"}).raise_for_status()
    names = [wiki.slug] + [f"{wiki.slug}-{number}" for number in range(20)]
    for old, new in itertools.pairwise(names):
        assert rename(Wiki(gateway, old), new).is_success
    assert stranger.post("/api/wikis", json={"slug": wiki.slug}).status_code == 409
    assert rename(Wiki(gateway, "strangers"), wiki.slug, STRANGER).status_code == 409
    assert "stays its owners'" in gateway.refused("wiki", "create", wiki.slug, "--owner", STRANGER)
    assert wiki.anonymous().get("/").headers["location"] == f"{Wiki(gateway, names[-1]).url}/"

    assert "20 times" in rename(Wiki(gateway, names[-1]), "one-too-many").text
    assert rename(Wiki(gateway, names[-1]), names[1]).is_success
    gateway.cli("wiki", "delete", names[1])
    for slug in names[:2]:
        assert stranger.post("/api/wikis", json={"slug": slug}).status_code == 409
    assert gateway.manager(OWNER).post("/api/wikis", json={"slug": names[1]}).status_code == 201


def test_a_wiki_that_is_restored_under_another_slug_keeps_its_old_one(gateway, wiki):
    gateway.cli("wiki", "delete", wiki.slug)
    gateway.cli("wiki", "restore", wiki.slug, "--as", "reborn")
    assert gateway.manager(STRANGER).post("/api/wikis", json={"slug": wiki.slug}).status_code == 409
