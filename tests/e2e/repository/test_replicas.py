"""A gateway's copies of wikis, and the packs in the bucket that they are made from."""

import random
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.fleet import through
from harness.gateway import EDITOR, OWNER, Gateway, Wiki, sql
from harness.machine import free_port, small_disk, wait_for
from harness.pause import Pause
from harness.repositories import git
from harness.visitor import Visitor


@pytest.fixture
def gateway(fleet):
    fleet.wait_until_ready()
    return fleet.first


def test_a_replica_that_is_lost_during_a_request_costs_no_draft_and_no_page(make_gateway):
    gateway = make_gateway(platform=True).start()
    wiki = gateway.new_wiki()
    wiki.commit({"kept.md": "text"})
    editor, api = wiki.sign_in(EDITOR), wiki.api()
    assert editor.send_form("/Plan/draft", content="hours of work").is_success
    with ThreadPoolExecutor(1) as pool:
        (worker,) = wiki.workers()
        worker.suspend()
        opening = pool.submit(editor.get, "/Plan?edit")
        wait_for(lambda: sql(wiki.folder / "wiki.db", "SELECT 1 FROM loans"), "the loan")
        shutil.rmtree(gateway.data / "cache")
        assert api.get("/pages/Kept").is_success
        worker.resume()
        opening.result()
        assert wiki.drafts() == [(EDITOR, "hours of work")]

        assert editor.save("Page", "first").status_code == 302
        pause = Pause(wiki)
        saving = pool.submit(editor.save, "Page", "words to keep")
        pause.wait()
        (wiki.folder / "repo/kept.md").unlink()
        pause.release()
        assert "words to keep" in saving.result().text
    assert api.get("/pages/Kept").is_success
    assert "kept.md" in wiki.git("ls-files")


def test_a_replica_that_loses_only_its_database_costs_no_preference(gateway, wiki):
    owner = through(gateway, wiki.sign_in(OWNER))
    assert owner.get("/Home").is_success
    wiki.set_preferences(SITE_DESCRIPTION="Kept")
    assert "Kept" in owner.get("/-/admin").text
    (wiki.folder / "wiki.db").unlink()
    form = owner.open("/-/admin/content_and_editing")
    changed = owner.submit(form, "form:has([name=wikilink_style])", wikilink_style="LINKTITLE")
    assert changed.is_success
    wanted = {"SITE_DESCRIPTION": "Kept", "WIKILINK_STYLE": "LINKTITLE"}
    assert wanted.items() <= wiki.preferences().items()


def test_what_is_put_into_a_replica_by_hand_never_becomes_the_wikis(gateway, wiki):
    editor, api = through(gateway, wiki.sign_in(EDITOR)), through(gateway, wiki.api())
    assert editor.get("/Home").is_success
    replica = wiki.folder / "repo"
    (replica / "stray.md").write_text("never accepted")
    assert editor.save("One", "text").status_code == 302
    git(replica, "commit", "--allow-empty", "--message", "By hand")
    assert api.put("/pages/Two", json={"content": "text"}).status_code == 201
    for file in replica.glob(".git/objects/??/*"):
        file.chmod(0o600)
        file.write_text("garbage")
    wait_for(lambda: api.put("/pages/Three", json={"content": "x"}).is_success, "a new replica")
    assert wiki.git("ls-files").split() == ["home.md", "one.md", "three.md", "two.md"]
    assert "By hand" not in wiki.git("log")
    sql(wiki.folder / "wiki.db", "INSERT INTO preferences VALUES ('HOME_PAGE', 'One')")
    gateway.restart()
    assert "Welcome" in editor.get("/").text
    wiki.assert_sound()


def test_packs_are_merged_and_only_old_unused_ones_are_removed(fleet, gateway, wiki):
    api, platform = wiki.api(), fleet.platform
    for number in range(31):
        api.put(f"/pages/Page{number}", json={"content": "x"}).raise_for_status()
    live = f"SELECT name FROM packs WHERE retired_at IS NULL AND wiki_id = {wiki.stored.id}"
    wait_for(lambda: len(gateway.sql(live)) <= 8, "a merge")
    now, week = int(time.time()), 7 * 86400
    young, old = f"packs/ab/young-{now - week + 600}.pack", f"packs/ab/old-{now - week - 600}.pack"
    kept, retired = (
        f"packs/cd/kept-{now - 2 * week}.pack",
        f"packs/cd/retired-{now - 2 * week}.pack",
    )
    for name in (young, old, kept, retired, "packs/ab/unknown"):
        platform.put(name, b"a pack")
    for name, at in [(kept, now - week + 600), (retired, now - week - 600)]:
        gateway.sql("INSERT INTO packs VALUES (?, ?, 0, '', 1, ?)", name, wiki.stored.id, at)
    before = set(platform.objects.glob("packs/*/*"))
    gateway.sql("UPDATE jobs SET due_at = 0 WHERE kind = 'packs'")
    assert len(wait_for(lambda: fleet.events("removed unused packs"), "the sweep")) == 1
    gone = before - set(platform.objects.glob("packs/*/*"))
    assert gone == {platform.objects / old, platform.objects / retired}
    assert len(Wiki(fleet.gateways[1], wiki.slug).git("ls-files").split()) == 32
    in_use = gateway.sql(live)
    gateway.sql("DELETE FROM wikis WHERE id = ?", wiki.stored.id)
    assert set(in_use) < set(gateway.sql("SELECT name FROM packs WHERE retired_at > ?", now - 60))


def test_a_merged_pack_does_not_double_what_a_replica_has(fleet, wiki):
    here, there = (through(one, wiki.sign_in(EDITOR)) for one in fleet.gateways)
    dice = random.Random(1)
    assert there.upload("Home", "first.bin", dice.randbytes(1 << 20)).is_redirect
    for number in range(13):
        assert here.save("Page", f"text{number}").status_code == 302
    assert here.upload("Home", "second.bin", dice.randbytes(1 << 20)).is_redirect
    live = f"SELECT name FROM packs WHERE retired_at IS NULL AND wiki_id = {wiki.stored.id}"
    wait_for(lambda: len(fleet.first.sql(live)) == 1, "a merge")
    assert "text12" in there.get("/Page").text
    repo = Wiki(fleet.gateways[1], wiki.slug).folder / "repo"
    files = [one for one in repo.glob(".git/objects/**/*") if one.is_file()]
    assert sum(one.stat().st_size for one in files) < 5 << 19
    git(repo, "fsck", "--strict")


def test_the_cache_is_held_to_its_size_and_serves_no_other_platform(make_gateway):
    port = free_port()
    tables = f'[cache]\nwikis_mib = 0\n[metrics]\nlisten = "127.0.0.1:{port}"'
    gateway = make_gateway(platform=True, tables=tables).start()
    wiki = gateway.new_wiki()
    editor = wiki.sign_in(EDITOR)
    assert editor.save("Page", "before").status_code == 302
    wait_for(lambda: not list(gateway.data.glob("cache/*/*")), "the replica to be dropped")
    assert "before" in editor.get("/Page/source").text
    assert editor.save("Page", "after").status_code == 302
    counted = Visitor(f"http://127.0.0.1:{port}").get("/metrics").text
    assert re.search("ottergate_storage_calls_total [1-9]", counted)
    gateway.stop()

    other = Gateway(gateway.folder, platform=True)
    other.cli("wiki", "create", wiki.slug, "--owner", OWNER)
    assert not (gateway.data / "cache").exists()


def test_idle_replicas_make_room_for_a_wiki_that_is_asked_for(make_gateway):
    roomy = make_gateway(platform=True)
    wikis = [roomy.new_wiki("--visibility", "public") for _ in range(2)]
    for seed, wiki in enumerate(wikis):
        wiki.commit({"home/large.bin": random.Random(seed).randbytes(8 << 20)})
    small = make_gateway(platform=roomy.platform)
    with small_disk(small.data) as (small.wrapper, _):
        small.start()
        for wiki in wikis:
            assert Wiki(small, wiki.slug).anonymous().get("/api/v1/pages/Home").status_code == 200
        small.stop()
