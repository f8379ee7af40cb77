"""`backup` and `restore` take a platform from one machine to several gateways, and back."""

import contextlib
import os
import re
import shutil
import sqlite3
import subprocess

from harness.engines import Relay
from harness.gateway import EDITOR, OWNER, VIEWER, Wiki
from harness.machine import BINARY
from harness.oauth import App


def rows(gateway, tables):
    def plain(value):
        return int(value) if isinstance(value, bool) else value

    return {
        table: sorted(
            ([*map(plain, row)] for row in gateway.sql(f"SELECT {columns} FROM {table}")), key=repr
        )
        for table, columns in tables.items()
    }


def test_a_platform_moves_to_postgres_and_back_and_nobody_notices(make_gateway, tmp_path):
    alone = make_gateway(platform=False).start()
    wiki, deleted, purged = alone.new_wiki(), alone.new_wiki(), alone.new_wiki()
    (wiki.repo / "alias.md").symlink_to("home.md")
    wiki.commit({"vault.md": "hidden", "home/file.bin": bytes(range(256))})
    wiki.git("branch", "--move", "master")
    alone.cli("protect", wiki.slug, "Vault")
    link, editor, viewer = (
        alone.cli("share", wiki.slug, "Vault"),
        wiki.sign_in(EDITOR),
        wiki.sign_in(VIEWER),
    )
    api, client = wiki.api(), wiki.api(App(wiki).connect(EDITOR)["access_token"])
    wiki.prefer(commit_message="OPTIONAL")
    editor.send_form("/Plan/draft", content="half a thought")
    proposer = wiki.api(wiki.token("--role", "contributor"))
    proposer.put("/pages/Idea", json={"content": "an idea"})
    deleted.api().put("/pages/Kept", json={"content": "x"})
    alone.cli("wiki", "delete", deleted.slug)
    alone.sql("DELETE FROM grants WHERE wiki_id = 3")
    alone.sql("DELETE FROM wikis WHERE slug = ?", purged.slug)
    alone.sql("UPDATE audit SET detail = ? WHERE id = 1", "Zoë")
    alone.sql("""WITH RECURSIVE n (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 450)
        INSERT INTO audit (at, actor, as_operator, action, detail)
        SELECT unixepoch(), 'many', i % 2, 'test', printf('%.*c', i * 100, 'x') FROM n""")
    alone.stop()
    database = sqlite3.connect(alone.data / "ottergate.db")
    # The jobs are not copied: each database asks for those that its rows need.
    tables = dict(
        database.execute(
            """SELECT t.name, group_concat(c.name) FROM sqlite_schema t, pragma_table_info(t.name) c
            WHERE t.type = 'table' AND t.name NOT IN ('generation', 'jobs', 'sqlite_sequence')
            GROUP BY 1"""
        )
    )
    database.close()

    source = alone
    for step, platform in enumerate([True, False]):
        target = make_gateway(platform=platform)
        target.port, target.url = alone.port, alone.url
        target.configure()
        source.cli("backup", tmp_path / f"backup{step}")
        assert "Restored" in target.cli("restore", tmp_path / f"backup{step}", "--keep-credentials")
        assert rows(target, tables) == rows(source, tables)
        assert "already" in target.refused("restore", tmp_path / f"backup{step}")
        target.start()

        assert "hidden" in wiki.anonymous().open(link).text
        assert viewer.get("/Vault").status_code == 404
        assert viewer.get("/Home/file.bin").content == bytes(range(256))
        assert "half a thought" in editor.edit("Plan", draft="edit").text
        assert client.put(f"/pages/Step{step}", json={"content": "x"}).status_code == 201
        assert api.get("/pages/Step0").is_success
        assert "an idea" in api.get("/proposals/1").text
        preferences = wiki.sign_in(OWNER).open("/-/admin/content_and_editing").text
        assert 'value="OPTIONAL" selected' in " ".join(preferences.split())
        moved = Wiki(target, wiki.slug)
        moved.assert_sound()
        assert moved.git("branch", "--show-current") == "master"
        # It is never opened, and gets no id that another has had.
        target.cli("wiki", "create", f"new{step}", "--owner", OWNER)
        assert target.sql("SELECT max(id) FROM wikis") == [(4 + step,)]
        target.stop()
        source = target

    target.cli("wiki", "restore", deleted.slug)
    assert "kept.md" in Wiki(target, deleted.slug).git("ls-files")
    assert Wiki(target, "new0").git("ls-files") == "home.md"


def test_a_lost_pack_costs_no_other_wiki_its_backup(make_gateway, tmp_path):
    gateway = make_gateway(platform=True)
    lost, sound = gateway.new_wiki(), gateway.new_wiki()
    for wiki in (lost, sound):
        wiki.commit({"page.md": "text"})
    gateway.sql("UPDATE packs SET name = name || 'x' WHERE wiki_id = ?", lost.stored.id)
    assert f"{lost.slug}: it was left out" in gateway.refused("backup", tmp_path / "file")
    fresh = make_gateway(platform=True)
    assert f"no pages of {lost.slug}" in fresh.refused("restore", tmp_path / "file")
    assert "page.md" in Wiki(fresh, sound.slug).git("ls-files")
    alone = make_gateway(platform=False).run("restore", tmp_path / "file")
    assert (alone.returncode, f"no pages of {lost.slug}" in alone.stderr) == (0, True)


def through_an_outage(gateway, marker, *args, ends=True):
    """Runs a command, and takes the bucket away as it sends `marker`. Returns its exit code."""
    with contextlib.closing(Relay(gateway.platform.s3.port)) as relay:
        relay.hold(marker)
        env = gateway.env | gateway.platform.env(storage_port=relay.port)
        command = [BINARY, *args, "--config", gateway.config]
        with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
            assert relay.holds.wait(60)
            with relay.cut():
                assert any(line.startswith("Trying again") for line in process.stderr)
                if not ends:
                    process.stderr.read()
            process.stderr.read()
    return process.returncode


def test_an_outage_of_the_bucket_leaves_no_wiki_out(make_gateway, tmp_path):
    gateway, fresh = make_gateway(platform=True), make_gateway(platform=True)
    wiki, file = gateway.new_wiki(), tmp_path / "file"
    wiki.commit({"page.md": "text"})
    assert through_an_outage(gateway, b"/packs/", "backup", file) == 0
    assert through_an_outage(fresh, b"/packs/", "restore", file) == 0
    assert Wiki(fresh, wiki.slug).git("show", "HEAD:page.md") == "text"

    gateway.env["OTTERGATE_WORKERS_TIMEOUT_SECONDS"] = "1"
    assert through_an_outage(gateway, b"/packs/", "backup", tmp_path / "other", ends=False) == 1
    assert list(tmp_path.iterdir()) == [file]


def test_what_only_git_can_check_out_stays_in_the_history_of_a_wiki_that_moves(
    make_gateway, tmp_path
):
    alone, shared = make_gateway(platform=False), make_gateway(platform=True)
    wiki = alone.new_wiki("--visibility", "public")
    wiki.commit({os.fsdecode(b"caf\xe9.md"): "Latin-1"})
    (wiki.repo / "module").mkdir()
    wiki.git("update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},module")
    wiki.git("commit", "--message", "A submodule")
    alone.cli("backup", tmp_path / "file")
    said = shared.refused("restore", tmp_path / "file")
    assert all(words in said for words in ("1/1 wiki1", "it is a submodule", "is not UTF-8"))
    moved = Wiki(shared.start(), wiki.slug)
    assert moved.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert moved.git("ls-files").split() == ["home.md", "page.md"]
    assert "+Latin-1" in moved.git("log", "--patch")
    moved.assert_sound()


def test_a_wiki_that_is_damaged_in_the_backup_keeps_no_other_from_moving(make_gateway, tmp_path):
    alone, shared = make_gateway(platform=False), make_gateway(platform=True)
    ruined, mended, sound = wikis = [alone.new_wiki() for _ in range(3)]
    for wiki in wikis:
        wiki.commit({"page.md": "text"})
    blob = mended.git("rev-parse", "HEAD:page.md")
    (mended.repo / f".git/objects/{blob[:2]}/{blob[2:]}").unlink()
    shutil.rmtree(ruined.repo / ".git/objects")
    (mended.folder / "wiki.db").write_text("no database" * 100)
    assert "copied as it is" in alone.refused("backup", tmp_path / "file")
    said = shared.refused("restore", tmp_path / "file")
    assert f"drafts of {mended.slug} cannot be read" in said
    assert re.findall(r"(\w+) is damaged in the backup", said) == [ruined.slug]
    for wiki in (mended, sound):
        assert Wiki(shared, wiki.slug).git("show", "HEAD:page.md") == "text"
