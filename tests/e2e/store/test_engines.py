"""PostgreSQL and the bucket: setting them up, losing them, and keeping them in order."""

import contextlib
import random
import re
import shutil
import signal
import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from harness.engines import PASSWORD, SECRET_KEY, Platform, Postgres
from harness.fleet import Fleet, through
from harness.gateway import EDITOR, OWNER, VIEWER, Gateway, Wiki, sql
from harness.machine import ROOT, free_port, small_disk, wait_for
from harness.pause import Pause
from harness.peers import running
from harness.repositories import git
from harness.tls import CA
from harness.visitor import NAVIGATION, Visitor, html


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet")).start() as fleet:
        yield fleet


@pytest.fixture
def gateway(fleet):
    fleet.wait_until_ready()
    return fleet.first


def test_a_config_that_cannot_work_says_why_and_shows_no_password(make_gateway):
    gateway = make_gateway(platform=True)
    good, url = gateway.env, gateway.env["OTTERGATE_DATABASE_URL"]
    assert "the bucket wikis can be written" in gateway.cli("check")
    for name, value, cause in [
        ("OTTERGATE_STORAGE_URL", "", "storage.url (set by OTTERGATE_STORAGE_URL): is missing"),
        ("OTTERGATE_DATABASE_URL", "", "is missing; with storage.url"),
        ("OTTERGATE_DATABASE_URL", f"mysql://a:{PASSWORD}@localhost/b", "like postgres://"),
        ("OTTERGATE_DATABASE_URL", f"{url}?colour=red", "is not an address like"),
        ("OTTERGATE_DATABASE_URL", f"{url}?sslmode=prefer", "sslmode=verify-full"),
        ("OTTERGATE_DATABASE_URL", f"{url}?sslmode=require", "does not support TLS"),
        ("OTTERGATE_DATABASE_URL", f"{url}x", "does not exist"),
        ("OTTERGATE_DATABASE_PASSWORD", "wrong", "password authentication failed"),
        ("OTTERGATE_STORAGE_URL", "https://s3.localhost/wikis", "goes in storage.endpoint"),
        ("OTTERGATE_STORAGE_URL", "s3://wikis/../other", "like s3://BUCKET/PREFIX"),
        ("OTTERGATE_STORAGE_URL", "s3://wikis/other", "the bucket that goes with this database"),
        ("AWS_SECRET_ACCESS_KEY", "wrong", "SignatureDoesNotMatch"),
    ]:
        gateway.env = good | {name: value}
        said = gateway.refused("check")
        assert cause in said
        assert not [secret for secret in (PASSWORD, SECRET_KEY) if secret in said]


def test_the_databases_certificate_is_always_checked(make_gateway):
    certificate = CA.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes()
    postgres = Postgres("fsync=off", certificate=certificate)
    try:
        gateway = make_gateway(platform=Platform(postgres))
        gateway.env["OTTERGATE_DATABASE_URL"] += "?sslmode=require"
        assert "UnknownIssuer" in gateway.refused("user", "list")
        CA.cert_pem.write_to_path(gateway.folder / "root.pem")
        gateway.env["OTTERGATE_DATABASE_CA_FILE"] = "root.pem"
        assert gateway.start().new_wiki().api().put("/pages/A", json={"content": "x"}).is_success
        ours = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)"
        assert gateway.sql(f"{ours} WHERE application_name = 'ottergate'") == [(True,)]
        gateway.stop()
        url = gateway.env["OTTERGATE_DATABASE_URL"]
        gateway.env["OTTERGATE_DATABASE_URL"] = url.replace("127.0.0.1", "localhost")
        assert "not valid for name" in gateway.refused("user", "list")
    finally:
        postgres.close()


def test_many_migrate_together_and_a_newer_schema_is_left_alone(make_gateway):
    gateway = make_gateway(platform=True)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: gateway.cli("user", "add", f"u{n}@example.com"), range(8)))
    assert gateway.sql("SELECT (SELECT count(*) FROM users), count(*) FROM platform") == [(8, 1)]

    reader = gateway.start().new_wiki("--visibility", "public").anonymous()
    assert reader.get("/Home").status_code == 200
    gateway.sql("UPDATE platform SET version = 999")
    assert "from a newer Ottergate" in gateway.refused("user", "add", "late@example.com")
    assert reader.get("/Home").status_code == gateway.anonymous().get("/readyz").status_code == 503
    assert gateway.sql("SELECT version FROM platform") == [(999,)]


def test_both_schemas_have_the_same_columns_and_drop_the_cache_at_the_same_changes(
    gateway, make_gateway
):
    alone = make_gateway(platform=False)
    alone.cli("user", "list")
    lite = sqlite3.connect(alone.data / "ottergate.db")
    columns = """SELECT column_name::text, is_nullable = 'NO' FROM information_schema.columns
        WHERE table_schema = 'public' AND table_name = ? AND column_name != 'rowid'
        ORDER BY ordinal_position"""
    tables = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    for (table,) in lite.execute(tables).fetchall():
        own = lite.execute('SELECT name, "notnull" OR pk FROM pragma_table_info(?)', [table])
        assert own.fetchall() == gateway.sql(columns, table), table

    def events(definitions):
        found = [re.search(r"AFTER (.*?) ON (?:public\.)?(\w+)", one) for (one,) in definitions]
        return sorted((one[2], event) for one in found for event in one[1].split(" OR "))

    theirs = (
        "SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgfoid = 'new_generation'::regproc"
    )
    ours = "SELECT sql FROM sqlite_schema WHERE type = 'trigger' AND sql LIKE '%generation%'"
    assert events(gateway.sql(theirs)) == events(lite.execute(ours))
    lite.close()
    assert (
        len(list((ROOT / "migrations/postgres").iterdir()))
        == gateway.sql("SELECT version FROM platform")[0][0]
    )


def test_without_the_database_nobody_is_admitted_and_text_is_handed_back(fleet, gateway):
    wiki, unseen = gateway.new_wiki("--visibility", "public"), gateway.new_wiki()
    clients = [
        through(gateway, one) for one in (wiki.anonymous(), wiki.sign_in(EDITOR), wiki.bearer())
    ]
    assert all(one.get("/Home").status_code == 200 for one in clients)
    probe = Visitor(f"http://127.0.0.1:{gateway.port}")
    with gateway.database.cut():
        assert {one.get("/Home").status_code for one in clients} == {503}
        assert (probe.get("/readyz").status_code, probe.get("/healthz").status_code) == (503, 200)
        assert through(gateway, wiki.anonymous()).get("/Home/healthz").status_code == 503
        refusals = [
            one.save("Page", "<words> to keep")
            for one in (clients[1], through(gateway, unseen.anonymous()))
        ]
        assert all(html(one).textarea.text.strip() == "<words> to keep" for one in refusals)
        assert "cannot reach its database" in refusals[0].text
        foreign = NAVIGATION | {"Sec-Fetch-Site": "cross-site"}
        elsewhere = clients[1].post("/Page/save", data={"content": "planted"}, headers=foreign)
        assert "planted" not in elsewhere.text
        wait_for(lambda: all(wiki.anonymous().get("/Home").is_success for _ in range(4)), "HAProxy")
    fleet.wait_until_ready()
    assert "to keep" in clients[1].submit(refusals[0]).text
    assert PASSWORD not in gateway.log()


def test_without_storage_no_write_is_acknowledged_and_what_is_here_is_still_read(fleet, wiki):
    here, there = fleet.gateways
    editor, api = through(here, wiki.sign_in(EDITOR)), through(here, wiki.api())
    assert editor.save("Page", "before").status_code == 302
    with here.storage.cut():
        refused = editor.save("Page", "words to keep")
        assert (refused.status_code, html(refused).textarea.text.strip()) == (503, "words to keep")
        assert "storage" in api.put("/pages/Other", json={"content": "x"}).json()["error"]
        assert "before" in editor.get("/Page").text
        assert api.get("/pages/Other").status_code == 404
        here.cli("grant", wiki.slug, VIEWER, "editor")
        assert through(there, editor).save("Page", "elsewhere").status_code == 302
        assert editor.get("/Page").status_code == 503
    assert "elsewhere" in editor.get("/Page").text
    assert "words to keep" in editor.submit(refused).text
    assert "other.md" not in wiki.git("log", "--stat")
    wiki.assert_sound()
    assert SECRET_KEY not in here.log()


@contextlib.contextmanager
def standing_still_in(gateway, write, at=None):
    """It stops once the write has been judged, or `at` a marker on a relay. Yields the answer that
    is to come."""
    relay, marker = at or (gateway.storage, b"PUT ")
    relay.hold(marker)
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(write)
        assert relay.holds.wait(60)
        gateway.process.send_signal(signal.SIGSTOP)
        try:
            if not at:
                relay.release()
            yield late
        finally:
            relay.release()
            gateway.process.send_signal(signal.SIGCONT)


def test_a_gateway_that_wakes_late_in_a_write_forks_nothing(fleet, wiki):
    here, there = fleet.gateways
    wiki.commit({"plan.md": "first\n\nsecond\n"})
    editor, api = through(here, wiki.sign_in(EDITOR)).edit("Plan"), through(there, wiki.api())
    change = {"content": "FIRST\n\nsecond\n", "revision": api.get("/pages/Plan").json()["revision"]}
    with standing_still_in(here, lambda: editor.save("first\n\nsecond\n\nlate\n")) as late:
        assert api.put("/pages/Plan", json=change).is_success
    assert late.result().status_code == 302
    wait_for(lambda: here.events("a write was overtaken by another gateway's"), "the lost swap")
    assert (wiki.repo / "plan.md").read_text() == "FIRST\n\nsecond\n\nlate\n"
    assert wiki.git("rev-list", "--merges", "HEAD") == ""


@pytest.mark.parametrize("change", [("protect", "Plan"), ("revoke", EDITOR)])
def test_a_write_that_wakes_late_is_judged_again(gateway, wiki, change):
    wiki.commit({"plan.md": "soon private"})
    api = through(gateway, wiki.api(wiki.token("--user", EDITOR)))
    with standing_still_in(
        gateway, lambda: api.post("/pages/Plan/rename", json={"new_path": "Open"})
    ) as late:
        gateway.cli(change[0], wiki.slug, change[1])
    assert late.result().status_code == 503
    assert wiki.git("ls-files").split() == ["home.md", "plan.md"]


@pytest.mark.parametrize(
    ("late", "first", "held", "outcome"),
    [("accept", "reject", "storage", "rejected"), ("reject", "accept", "database", "accepted")],
)
def test_a_proposal_is_decided_once(fleet, wiki, late, first, held, outcome):
    here, there = fleet.gateways
    proposed = wiki.api(wiki.token("--role", "contributor")).put("/pages/A", json={"content": "x"})
    route = f"/api/wikis/{wiki.slug}/proposals/{proposed.json()['proposal']['id']}"
    slow, quick = through(here, here.manager(OWNER)), through(there, there.manager(EDITOR))
    at = (getattr(here, held), {"storage": b"PUT ", "database": b"lock_platform"}[held])
    with standing_still_in(here, lambda: slow.post(f"{route}/{late}", json={}), at) as answer:
        assert quick.post(f"{route}/{first}", json={}).status_code == 200
    assert answer.result().status_code == 409
    assert [one["status"] for one in wiki.api().get("/proposals").json()["proposals"]] == [outcome]
    assert ("a.md" in wiki.git("ls-files")) == (outcome == "accepted")


def test_a_change_of_access_fails_nobody_elses_first_view_or_upload(gateway, wiki):
    editor = through(gateway, wiki.sign_in(EDITOR))
    gateway.cli("wiki", "create", "unopened", "--owner", OWNER, "--visibility", "public")
    reader = through(gateway, Wiki(gateway, "unopened").anonymous())
    assert editor.get("/Home").is_success
    for slug, request, status in [
        ("unopened", lambda: reader.get("/Home"), 200),
        (wiki.slug, lambda: editor.upload("Home", "file.txt", b"text"), 302),
    ]:
        with standing_still_in(gateway, request) as late:
            gateway.sql("UPDATE wikis SET name = 'Another' WHERE slug = ?", slug)
        assert late.result().status_code == status
    assert wiki.git("show", "HEAD:home/file.txt") == "text"


def test_a_read_that_a_rename_overtakes_shows_no_protected_page(fleet, wiki):
    here, there = fleet.gateways
    owner, viewer = (
        through(there, wiki.api()),
        through(here, wiki.api(wiki.token("--user", VIEWER))),
    )
    owner.put("/pages/Vault", json={"content": "the secret"})
    there.cli("protect", wiki.slug, "Vault")
    assert viewer.get("/pages/Vault").status_code == 404
    # After this it reads the wiki's rules again, once it has learnt where the head is.
    there.cli("user", "add", VIEWER, "--name", wiki.slug)
    here.database.hold(wiki.slug.encode())
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(viewer.get, "/pages/Vault")
        assert here.database.holds.wait(60)
        renamed = owner.post("/pages/Vault/rename", json={"new_path": "Safe"})
        here.database.release()
    assert (renamed.status_code, late.result().status_code) == (200, 404)


def test_a_save_that_wakes_late_takes_no_newer_draft_away(fleet, wiki):
    here, there = fleet.gateways
    editor = wiki.sign_in(EDITOR)
    assert editor.send_form("/Plan/draft", content="first").is_success
    with standing_still_in(here, lambda: through(here, editor).save("Plan", "first")) as late:
        assert through(there, editor).send_form("/Plan/draft", content="first, and more").is_success
        # It has five seconds of leeway.
        there.sql("UPDATE drafts SET saved_at = saved_at + 10")
    assert late.result().status_code == 302
    assert wiki.drafts() == [(EDITOR, "first, and more")]


def test_a_draft_is_kept_though_its_tab_is_closed(gateway, wiki):
    editor = through(gateway, wiki.sign_in(EDITOR))
    assert editor.get("/Plan/edit").is_success
    (worker,) = wiki.workers()
    worker.suspend()
    with socket.create_connection(("127.0.0.1", gateway.port)) as tab:
        tab.sendall(
            f"POST /Plan/draft HTTP/1.1\r\nHost: {wiki.host}\r\nCookie: {editor.cookie()}\r\n"
            "Sec-Fetch-Site: same-origin\r\nContent-Type: application/x-www-form-urlencoded\r\n"
            "Content-Length: 12\r\n\r\ncontent=last".encode()
        )
        wait_for(lambda: sql(wiki.folder / "wiki.db", "SELECT 1 FROM loans"), "the loan")
        tab.shutdown(socket.SHUT_WR)
        assert tab.recv(1) == b""
    worker.resume()
    assert wait_for(wiki.drafts, "the draft") == [(EDITOR, "last")]


def test_an_author_leaves_only_so_many_notes_of_saves(gateway, wiki):
    gateway.sql("DELETE FROM notes")
    editor = wiki.sign_in(EDITOR)

    def save(who, name):
        revision = wiki.git("rev-parse", "HEAD")
        assert who.send_form("/A/save", content=name, revision=revision, editor=name).is_redirect

    save(editor, "first")
    gateway.sql("""INSERT INTO notes SELECT int4send(n), value, expires_at - n, holder
        FROM notes, generate_series(1, 150) AS n""")
    save(wiki.sign_in(OWNER), "theirs")
    save(editor, "second")
    counts = "SELECT count(*), count(*) FILTER (WHERE length(key) > 4) FROM notes GROUP BY holder"
    assert sorted(gateway.sql(counts)) == [(1, 1), (100, 2)]


def test_drafts_are_ordered_by_the_databases_clock(make_gateway):
    gateway = make_gateway(platform=True).start()
    wiki = gateway.new_wiki()
    editor = wiki.sign_in(EDITOR)
    gateway.sql("""CREATE OR REPLACE FUNCTION now_ms() RETURNS BIGINT LANGUAGE sql
        RETURN (extract(epoch FROM statement_timestamp()) + 3600) * 1000""")
    for text in ["first", "second"]:
        assert editor.send_form("/Plan/draft", content=text).is_success
        assert wiki.drafts() == [(EDITOR, text)]
        gateway.sql("UPDATE drafts SET saved_at = now_ms() / 1000")
    assert editor.save("Plan", "second").status_code == 302
    assert wiki.drafts() == []


def test_the_shipped_balancer_lets_text_be_handed_back_when_no_gateway_is_ready(
    fleet, gateway, wiki, tmp_path
):
    text, port = (ROOT / "deploy/gateways/haproxy.cfg").read_text(), free_port()
    for old, new in [
        (r"resolvers docker\n.*", ""),
        # With dev_mode, a request that was forwarded is refused.
        (r"option forwardfor", ""),
        (r"bind .*", f"bind 127.0.0.1:{port}"),
        (r"server-template .*", f"server one 127.0.0.1:{gateway.port} check inter 200ms fall 1"),
    ]:
        text = re.sub(old, new, text)
    # This tells when it has noticed.
    text += "\nfrontend state\n    monitor-uri /\n    monitor fail if { nbsrv(ready) eq 0 }\n"
    text += f"    bind 127.0.0.1:{(state := free_port())}\n"
    (config := tmp_path / "haproxy.cfg").write_text(text)
    editor = through(SimpleNamespace(port=port), wiki.sign_in(EDITOR))
    with running(["haproxy", "-db", "-f", config], port):
        assert editor.save("Page", "before").status_code == 302
        with gateway.database.cut():
            wait_for(lambda: Visitor(f"http://127.0.0.1:{state}").get("/").is_error, "HAProxy")
            assert (
                html(editor.save("Page", "words to keep")).textarea.text.strip() == "words to keep"
            )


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
