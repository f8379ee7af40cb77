"""Import, export, backup, restore and migration."""

import contextlib
import fcntl
import gzip
import io
import itertools
import os
import re
import shutil
import sqlite3
import tarfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER, Wiki, sql
from harness.machine import ROOT, wait_for
from harness.repositories import git
from harness.upstreams import plain_otterwiki
from harness.visitor import Visitor

PASSWORD = "a long test password"


def running(folder, tmp_path):
    """Plain Otterwiki on a data folder, as its own Docker image lays one out."""
    settings = {"OTTERWIKI_SETTINGS": str(folder / "settings.cfg"), "WTF_CSRF_ENABLED": "False"}
    return plain_otterwiki(tmp_path, REPOSITORY=str(folder / "repository"), **settings)


def register(url, email):
    client = Visitor(url)
    client.send_form(
        "/-/register", name="A Name", email=email, password1=PASSWORD, password2=PASSWORD
    )
    client.send_form("/-/login", email=email, password=PASSWORD)
    return client


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_an_otterwiki_is_imported_used_exported_and_run_again(gateway, tmp_path):
    source, repo = tmp_path / "app-data", tmp_path / "app-data/repository"
    source.mkdir()
    (source / "settings.cfg").write_text(
        f"\ufeffSQLALCHEMY_DATABASE_URI = 'sqlite:///{source}/db.sqlite'\r\n"
        "SITE_NAME = 'Old Wiki'\r\nREAD_ACCESS = 'REGISTERED'\r\nWRITE_ACCESS = 'ADMIN'\r\n"
        "EMAIL_NEEDS_CONFIRMATION = False\r\nMAIL_PASSWORD = 'mail-secret'\r\n"
    )
    with running(source, tmp_path) as url:
        admin = register(url, OWNER)
        editor, _, _ = (register(url, who) for who in ("Editor@Example.com", VIEWER, PEOPLE[4]))
        sql(source / "db.sqlite", "UPDATE user SET allow_write = 1 WHERE email LIKE ?", EDITOR)
        sql(source / "db.sqlite", "UPDATE user SET is_approved = 0 WHERE email = ?", PEOPLE[4])
        for text in ("first", "second"):
            assert admin.save("Notes", text).status_code == 302
        admin.upload("Notes", "file.txt", b"attached")
        editor.send_form(
            "/Notes/draft", content="half a thought", revision="", cursor_line=0, cursor_ch=0
        )
    sql(
        source / "db.sqlite", "INSERT INTO preferences VALUES ('SITE_DESCRIPTION', 'From the form')"
    )
    (repo / "out.md").symlink_to("/etc/hostname")
    (repo / ".gitignore").write_text("*.tmp")
    git(repo, "add", "--all")
    git(repo, "commit", "--message", "Odd files")
    (repo / "loose.md").write_text("never committed")
    (repo / ".env").write_text("SECRET=1")
    (repo / "home.md").unlink()
    ran = tmp_path / "ran"
    for hook in ("pre-commit", "post-checkout"):
        (repo / ".git/hooks" / hook).write_text(f"#!/bin/sh\ntouch {ran}\n")
        (repo / ".git/hooks" / hook).chmod(0o755)
    for setting in ("core.fsmonitor", "uploadpack.packObjectsHook"):
        git(repo, "config", setting, f"touch {ran};")
    before = contents(source)

    report = gateway.cli("wiki", "import", "old", source, "--owner", OWNER)
    assert contents(source) == before
    for word in (
        "private",
        "out.md",
        ".gitignore",
        "MAIL_PASSWORD",
        "hooks",
        "1 drafts",
        "4 users",
    ):
        assert word in report
    wiki = Wiki(gateway, "old")
    assert wiki.git("ls-files").split() == ["loose.md", "notes.md", "notes/file.txt"]
    stored = b"".join(file.read_bytes() for file in wiki.folder.glob("wiki.db"))
    stored += gateway.database_bytes() + report.encode()
    assert not any(word in stored for word in (b"mail-secret", b"scrypt:", b"pbkdf2:"))
    rights = {
        who: wiki.sign_in(who).me()["permissions"] for who in (EDITOR, VIEWER, PEOPLE[4], STRANGER)
    }
    assert list(rights.values()) == [["READ", "WRITE", "UPLOAD"], ["READ"], [], []]
    editor = wiki.sign_in(EDITOR)
    assert all(word in editor.get("/Notes").text for word in ("second", "Old Wiki"))
    assert "From the form" in wiki.sign_in(OWNER).get("/-/admin").text
    assert "half a thought" in editor.get("/Notes?edit").text
    assert "never committed" in editor.get("/Loose").text
    assert len(wiki.api().get("/pages/Notes/history").json()["history"]) == 2
    assert editor.save("Later", "written here").status_code == 302
    wiki.assert_sound()

    exported = tmp_path / "exported"
    password = re.search(r"only now: (\S+)", gateway.cli("wiki", "export", "old", exported))[1]
    assert password.encode() not in (exported / "db.sqlite").read_bytes()
    assert exported.stat().st_mode & 0o077 == 0
    assert "in the way" in gateway.refused("wiki", "export", "old", exported)
    with running(exported, tmp_path) as url:
        assert "written here" not in Visitor(url).open("/Later").text
        assert "written here" not in register(url, OWNER).open("/Later").text
        admin = Visitor(url)
        admin.submit(
            admin.open("/-/login"), "form:has([name=password])", email=OWNER, password=password
        )
        assert admin.get("/-/admin").is_success
        assert "written here" in admin.get("/Later").text
        assert admin.get("/Notes/a/file.txt").text == "attached"
        assert admin.save("Again", "plain once more").status_code == 302
        assert "written here" not in register(url, STRANGER).open("/Later").text
    assert not ran.exists()

    # Behind a proxy, Otterwiki no longer looks at the accounts that it once had.
    with open(source / "settings.cfg", "a") as settings:
        settings.write("AUTH_METHOD = 'PROXY_HEADER'\n")
    assert "another AUTH_METHOD" in gateway.cli(
        "wiki", "import", "moved", source, "--owner", STRANGER
    )
    moved = Wiki(gateway, "moved")
    assert [moved.sign_in(who).me()["permissions"] for who in (OWNER, EDITOR)] == [[], []]


def test_an_imported_draft_under_a_made_up_address_goes_to_nobody(make_gateway, tmp_path):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    editor = wiki.sign_in(EDITOR)
    user = editor.me()["user"]["id"]
    assert editor.send_form("/Page/draft", content="words from elsewhere").is_success
    assert wiki.sign_in(OWNER).send_form("/Page/draft", content="my own words").is_success
    exported = tmp_path / "exported"
    gateway.cli("wiki", "export", wiki.slug, exported)
    # Another platform has given the editor's number to someone who has no email.
    readdress = "UPDATE drafts SET author_email = ? WHERE author_email = ?"
    sql(exported / "db.sqlite", readdress, f"user-{user}@users.ottergate.invalid", EDITOR)

    report = gateway.cli("wiki", "import", "moved", exported, "--owner", OWNER)
    assert "Dropped 1 drafts" in report
    gateway.cli("grant", "moved", EDITOR, "editor")
    moved = Wiki(gateway, "moved")
    assert "words from elsewhere" not in moved.sign_in(EDITOR).get("/Page?edit").text
    assert moved.drafts() == [(OWNER, "my own words")]


def test_a_bare_repository_is_imported_private_and_a_wrong_path_is_named(gateway, wiki, tmp_path):
    git(tmp_path, "clone", "--bare", wiki.repo, "bare.git")
    git(tmp_path, "init", "empty")
    for source, cause in {"missing": "cannot read", ".": "neither", "empty": "no commits"}.items():
        assert cause in gateway.refused(
            "wiki", "import", "new", tmp_path / source, "--owner", OWNER
        )
    bare = (tmp_path / "bare.git", "--owner", OWNER)
    assert "exists" in gateway.refused("wiki", "import", wiki.slug, *bare)
    assert not list((gateway.data / "wikis").glob(".*"))
    assert "private" in gateway.cli("wiki", "import", "new", *bare)
    assert Wiki(gateway, "new").sign_in(OWNER).save("Page", "text").status_code == 302

    shutil.copytree(wiki.repo, tmp_path / "data/repository")
    for slug, more, status in [
        ("no-database", "", 401),
        ("proxied", "AUTH_METHOD = 'PROXY_HEADER'", 401),
        ("open", "", 200),
    ]:
        (tmp_path / "data/settings.cfg").write_text(f'READ_ACCESS = "ANONYMOUS"\n{more}')
        gateway.cli("wiki", "import", slug, tmp_path / "data", "--owner", OWNER)
        assert Wiki(gateway, slug).anonymous().get("/Home").status_code == status
        (tmp_path / "data/db.sqlite").touch()


@pytest.mark.one_machine
def test_a_damaged_wiki_costs_no_other_its_backup(make_gateway, tmp_path):
    gateway, fresh = make_gateway(), make_gateway()
    damaged, missing, hollow, sound = (gateway.new_wiki() for _ in range(4))
    (damaged.folder / "wiki.db").write_bytes(b"x" * 5000)
    shutil.rmtree(missing.folder)
    with open(hollow.folder / "holes", "wb") as holes:
        holes.truncate(1 << 40)
    (sound.repo / ".git/refs").chmod(0o500)
    complaint = gateway.refused("backup", tmp_path / "file")
    (sound.repo / ".git/refs").chmod(0o700)
    for words in ("wiki1: its wiki.db", "wiki2: its folder", "wiki3: some of its files"):
        assert words in complaint

    fresh.data.mkdir(0o755)
    (fresh.data / "ottergate.db-wal").touch()
    assert "ottergate.db-wal" in fresh.refused("restore", tmp_path / "file")
    (fresh.data / "ottergate.db-wal").unlink()
    fresh.cli("restore", tmp_path / "file")
    Wiki(fresh, sound.slug).assert_sound()
    folders = [path for path in fresh.data.rglob("*") if path.is_dir()]
    assert {folder.stat().st_mode & 0o777 for folder in folders} == {0o700}


@pytest.mark.one_machine
def test_a_backup_taken_under_write_load_restores_whole(make_gateway, tmp_path):
    gateway, file = make_gateway().start(), tmp_path / "backup.tar.gz"
    wiki, deleted = gateway.new_wiki(), gateway.new_wiki()
    gateway.cli("wiki", "delete", deleted.slug)
    (wiki.repo / "alias.md").symlink_to("home.md")
    wiki.commit({f"{'long ' * 30}/page.md": "text"})
    browser, api, numbers = wiki.sign_in(EDITOR), wiki.api(), itertools.count()
    acknowledged, done = [], threading.Event()

    def work(write, status):
        while not done.is_set():
            assert write(name := f"p{next(numbers)}").status_code == status
            acknowledged.append(name)

    ways = [
        (lambda name: browser.save(name, name), 302),
        (lambda name: api.put(f"/pages/{name}", json={"content": name}), 201),
    ]
    with ThreadPoolExecutor(2) as pool:
        try:
            working = [pool.submit(work, write, status) for write, status in ways]
            wait_for(lambda: len(acknowledged) > 5, "some writes")
            before, backup = list(acknowledged), gateway.run("backup", file)
        finally:
            done.set()
        [one.result() for one in working]
    assert (backup.returncode, file.stat().st_mode & 0o077) == (0, 0), backup.stderr
    assert "2/2" in backup.stderr
    assert "already exists" in gateway.refused("backup", file)
    assert "already running" in gateway.refused("restore", file)
    gateway.stop()
    assert "already holds data" in gateway.refused("restore", file)

    shutil.rmtree(gateway.data)
    gateway.cli("restore", file, "--keep-credentials")
    wiki.assert_sound()
    assert gateway.sql("PRAGMA integrity_check") == [("ok",)]
    gateway.start()
    assert all(api.get(f"/pages/{name}").is_success for name in before)
    assert browser.save("After", "text").status_code == 302
    gateway.cli("wiki", "restore", deleted.slug)


@pytest.mark.parametrize("fault", ["cut short", "damaged", "not a backup", "newer"])
def test_a_bad_backup_is_refused_and_leaves_nothing(gateway, wiki, make_gateway, tmp_path, fault):
    gateway.cli("backup", tmp_path / "good")
    good, newer = (tmp_path / "good").read_bytes(), io.BytesIO()
    with tarfile.open(fileobj=newer, mode="w") as archive:
        mark = tarfile.TarInfo("ottergate-backup")
        mark.size = 1
        archive.addfile(mark, io.BytesIO(b"2"))
    bad = {
        "cut short": good[:-30],
        "damaged": good[:-6] + bytes([good[-6] ^ 1]) + good[-5:],
        "not a backup": b"text",
        "newer": gzip.compress(newer.getvalue()),
    }
    (tmp_path / "bad").write_bytes(bad[fault])
    empty = make_gateway()
    assert fault in empty.refused("restore", tmp_path / "bad")
    assert {file.name for file in empty.data.iterdir()} - {"cache.stamp"} == {"server.lock"}


@pytest.mark.one_machine
def test_an_older_database_is_copied_and_then_migrated(make_gateway):
    gateway = make_gateway()
    gateway.data.mkdir()
    with contextlib.closing(sqlite3.connect(gateway.data / "ottergate.db")) as db:
        db.executescript((ROOT / "migrations/001_core.sql").read_text())
        db.executescript(
            f"INSERT INTO users (email, created_at) VALUES ('{OWNER}', 1); PRAGMA user_version = 1"
        )
    # An earlier release's server holds this lock, and would go on writing in its own way.
    with open(gateway.data / "server.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "restart it with this release" in gateway.refused("user", "list")
    assert gateway.sql("PRAGMA user_version") == [(1,)]

    assert [user["email"] for user in gateway.listing("user", "list")] == [OWNER]
    assert gateway.sql("PRAGMA user_version") == [(len(list(ROOT.glob("migrations/*.sql"))),)]
    copy = gateway.data / "ottergate.schema-1.db"
    assert sql(copy, "SELECT email, user_version FROM users, pragma_user_version") == [(OWNER, 1)]

    # The copy has the people and the secrets of that day, so it does not stay for ever.
    older = shutil.copy(copy, gateway.data / "ottergate.schema-2.db")
    for file, days in ((copy, 29), (older, 31)):
        os.utime(file, (0, time.time() - days * 86_400))
    gateway.start()
    wait_for(lambda: not older.exists(), "the sweep")
    assert copy.exists()
