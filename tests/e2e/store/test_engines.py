"""PostgreSQL and the bucket: setting them up, and losing them."""

import contextlib
import re
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from harness.engines import PASSWORD, SECRET_KEY, Platform, Postgres
from harness.fleet import through
from harness.gateway import EDITOR, OWNER, VIEWER
from harness.machine import BINARY, ROOT, free_port, wait_for
from harness.peers import running
from harness.tls import CA
from harness.visitor import NAVIGATION, Visitor, html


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


def test_no_command_but_serve_disturbs_the_gateways_that_are_running(make_gateway, tmp_path):
    gateway = make_gateway(platform=True)
    gateway.cli("user", "add", OWNER)
    dev = [BINARY, "dev", "--port", "0", "--data-dir", tmp_path / "dev"]
    said = subprocess.run(dev, env=gateway.env, capture_output=True, text=True, timeout=60).stderr
    assert "unset OTTERGATE_DATABASE_URL" in said
    gateway.sql("UPDATE platform SET version = 1")
    for command in [("check",), ("backup", tmp_path / "file"), ("keys", "rotate")]:
        assert "from an older Ottergate" in gateway.refused(*command)
    assert gateway.sql("SELECT version FROM platform") == [(1,)]
    # It runs the second migration, whose work is there already.
    assert "already exists" in gateway.refused("serve")


def test_a_start_takes_few_queries_for_many_users_and_misses_none(make_gateway):
    port = free_port()
    gateway = make_gateway(platform=True, tables=f'[metrics]\nlisten = "127.0.0.1:{port}"')
    gateway.cli("user", "list")
    gateway.env["OTTERGATE_AUTH_ALLOW"] = "domain:example.com"
    # Every second one has left.
    gateway.sql("""INSERT INTO users (id, email, admitted, created_at)
        SELECT n, n || (ARRAY['@example.com', '@example.org'])[n % 2 + 1], n != 2000, 0
        FROM generate_series(1, 2500) AS n""")
    for user in (999, 1000, 1001, 2499, 2500):
        gateway.sql("INSERT INTO sessions VALUES (?, ?, '', '', 0, now_ms() / 1000)", user, user)
    gateway.start()
    noted = gateway.sql("SELECT id FROM users WHERE unadmitted_since IS NOT NULL ORDER BY id")
    assert noted == [(999,), (1001,), (2499,)]
    assert gateway.sql("SELECT id FROM users WHERE NOT admitted") == []
    counted = Visitor(f"http://127.0.0.1:{port}").get("/metrics").text
    assert int(re.search(r"database_queries_total (\d+)", counted)[1]) < 1250


def test_a_revocation_holds_after_a_standby_has_taken_over(make_gateway):
    with contextlib.ExitStack() as stack:
        old = stack.enter_context(contextlib.closing(Postgres("fsync=off")))
        gateway = make_gateway(platform=Platform(old))
        new = stack.enter_context(contextlib.closing(Postgres("fsync=off", standby_of=old)))
        both = f"{old.port},127.0.0.1:{new.port}"
        gateway.env["OTTERGATE_DATABASE_URL"] = old.url(gateway.platform.database, both)
        wiki = gateway.start().new_wiki()
        viewer, editor = wiki.sign_in(VIEWER), wiki.sign_in(EDITOR)
        assert editor.save("Page", "before").status_code == 302
        assert "before" in viewer.get("/Page").text

        # The old one keeps its connections, and goes on answering reads.
        old.sql("postgres", "ALTER SYSTEM SET default_transaction_read_only = on")
        old.sql("postgres", "SELECT pg_reload_conf()")
        wait_for(lambda: viewer.get("/Page").status_code == 503, "it to be noticed")
        ((written,),) = old.sql("postgres", "SELECT pg_current_wal_lsn()::text")
        replayed = "SELECT 1 WHERE pg_last_wal_replay_lsn() >= ?::pg_lsn"
        wait_for(lambda: new.sql("postgres", replayed, written), "the standby")
        assert new.sql("postgres", "SELECT pg_promote()") == [(True,)]
        gateway.cli("revoke", wiki.slug, VIEWER)
        assert viewer.get("/Page").status_code == 403
        assert editor.save("Page", "after").status_code == 302
        assert gateway.stop() == 0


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


def test_only_one_write_waits_for_a_bucket_that_has_gone_silent(gateway, wiki):
    editor, api = through(gateway, wiki.sign_in(EDITOR)), through(gateway, wiki.api())
    assert editor.save("Page", "before").status_code == 302
    with gateway.storage.silent():
        for text in ("first", "second"):
            refused = editor.save("Page", text)
            assert (refused.status_code, html(refused).textarea.text.strip()) == (503, text)
        assert api.put("/pages/Other", json={"content": "x"}).status_code == 503
        assert b"".join(gateway.storage.swallowed).count(b"PUT /") == 1
        assert "before" in editor.get("/Page/source").text
    wait_for(lambda: editor.save("Page", "after").status_code == 302, "writes to go on")


def test_the_shipped_balancer_lets_text_be_handed_back_when_no_gateway_is_ready(
    fleet, gateway, wiki, tmp_path
):
    text, port = (ROOT / "deploy/gateways/haproxy.cfg").read_text(), free_port()
    for old, new in [
        (r"resolvers docker\n.*", ""),
        # With dev_mode, a request that was forwarded is refused.
        (r"http-request set-header X-Forwarded-For .*", ""),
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
            monitor = Visitor(f"http://127.0.0.1:{state}")
            wait_for(lambda: monitor.get("/").status_code == 503, "HAProxy")
            assert (
                html(editor.save("Page", "words to keep")).textarea.text.strip() == "words to keep"
            )
