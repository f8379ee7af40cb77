"""No edit is lost: under load, after a crash, and whatever the client does."""

import hashlib
import os
import random
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.gateway import EDITOR, PEOPLE, VIEWER
from harness.machine import accepts, free_port, wait_for
from harness.pause import Pause
from harness.repositories import run_git
from harness.visitor import html


def begin_save(wiki, page, body, length=None):
    """Sends a save, or its start, and returns the open socket."""
    connection = socket.create_connection(("127.0.0.1", wiki.gateway.port))
    connection.sendall(
        f"POST /{page}/save HTTP/1.1\r\nHost: {wiki.host}\r\n"
        f"Authorization: Bearer {wiki.token()}\r\n"
        "Content-Type: application/x-www-form-urlencoded\r\n"
        f"Content-Length: {length or len(body)}\r\n\r\n{body}".encode()
    )
    return connection


def test_200_saves_from_16_clients_are_all_answered_and_all_in_git(gateway, wiki):
    gateway.cli("grant", wiki.slug, "everyone", "editor")
    clients = [wiki.sign_in(who) for who in PEOPLE[:16]]

    def work(index):
        statuses = []
        for n in range(index, 200, 16):
            page = "Shared" if n % 4 == 0 else f"Page{n}"
            statuses.append(clients[index].save(page, f"text {n}", f"save {n}").status_code)
            assert "text " in html(clients[index].get(f"/{page}")).article.text
        return statuses

    with ThreadPoolExecutor(16) as pool:
        assert sum(pool.map(work, range(16)), []) == [302] * 200
    log = [line.split(" ", 2) for line in wiki.git("log", "--format=%H %ae %s").splitlines()]
    commits = {subject: (commit, author) for commit, author, subject in log}
    for n in range(200):
        commit, author = commits[f"save {n}"]
        assert author == PEOPLE[n % 16]
        assert (
            wiki.git("show", f"{commit}:{'shared' if n % 4 == 0 else f'page{n}'}.md") == f"text {n}"
        )
    wiki.assert_sound()


@pytest.mark.parametrize(
    ("name", "author"), [("Zoë 山田", "Zoë 山田"), ("Ann <b>\nB", "Ann b B"), ("Å à", "Å à")]
)
def test_the_author_is_named_letter_for_letter(gateway, wiki, name, author):
    gateway.cli("user", "add", EDITOR, "--name", name)
    client = wiki.sign_in(EDITOR)
    assert client.save("Page", "text").status_code == 302
    assert wiki.git("log", "-1", "--format=%an|%ae") == f"{author}|{EDITOR}"
    assert author in html(client.get("/Page/history")).table.text


def test_a_long_page_and_a_large_attachment_arrive_whole(wiki):
    client, text = wiki.sign_in(EDITOR), "ü long line\n" * 200_000
    assert client.save("Long", text).status_code == 302
    assert (wiki.repo / "long.md").read_text() == text
    data = random.Random(1).randbytes(20 << 20)
    assert client.upload("Home", "big.bin", data).status_code == 302
    assert (
        hashlib.sha256(client.get("/Home/big.bin").content).digest()
        == hashlib.sha256(data).digest()
    )
    assert client.get("/Home/big.bin", headers={"Range": "bytes=5-9"}).content == data[5:10]
    assert client.head("/Home/big.bin").headers["content-length"] == str(len(data))


def test_a_body_past_its_limit_is_refused_unread(gateway, wiki):
    for who, path, length in [(VIEWER, "/-/search", 1 << 20), (EDITOR, "/A/attachments", 1 << 31)]:
        headers = {"Host": wiki.host, "Cookie": wiki.sign_in(who).cookie(), "Origin": wiki.url}
        response = gateway.raw("POST", path, [*headers.items(), ("Content-Length", length)])
        assert (response.status, "at most" in response.text) == (413, True)


def test_slow_clients_hold_neither_a_worker_nor_the_lock(wiki):
    wiki.commit({"home/big.bin": random.Random(1).randbytes(20 << 20)})
    stalled = [begin_save(wiki, "Slow", "content=half", length=1000) for _ in range(5)]
    client = wiki.sign_in(EDITOR)
    downloads = [
        client.send(client.build_request("GET", "/Home/big.bin"), stream=True) for _ in range(5)
    ]
    assert client.save("Page", "text").status_code == 302
    for one in stalled + downloads:
        one.close()
    assert client.get("/Slow").status_code == 404


def test_a_write_finishes_after_its_client_hangs_up(wiki):
    pause = Pause(wiki)
    with begin_save(wiki, "Page", "content=kept&commit=Mine"):
        pause.wait()
    wiki.gateway.flush_log()
    pause.release()
    assert "kept" in wiki.bearer().get("/Page").text
    assert wiki.git("log", "-1", "--format=%s") == "Mine"


def test_a_graceful_stop_finishes_the_write(make_gateway):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    pause = Pause(wiki)
    with begin_save(wiki, "Page", "content=kept&commit=Mine") as connection:
        pause.wait()
        gateway.process.send_signal(signal.SIGTERM)
        wait_for(lambda: not accepts(gateway.port), "the listener to close")
        pause.release()
        assert connection.recv(12) == b"HTTP/1.1 302"
    assert gateway.process.wait() == 0
    assert wiki.git("log", "-1", "--format=%s") == "Mine"


def test_a_save_survives_the_death_of_its_worker(wiki):
    client, pause = wiki.sign_in(EDITOR), Pause(wiki)
    with ThreadPoolExecutor() as pool:
        saved = pool.submit(client.save, "Page", "precious")
        pause.wait()
        pause.kill_the_worker()
        assert saved.result().status_code == 302
    assert wiki.git("show", "HEAD:page.md") == "precious"
    assert wiki.git("log", "-1", "--format=%ae") == EDITOR
    wiki.assert_sound()


def test_a_write_that_is_not_safe_to_repeat_is_rolled_back_and_reported(wiki):
    client, pause = wiki.sign_in(EDITOR), Pause(wiki)
    with ThreadPoolExecutor() as pool:
        renamed = pool.submit(client.send_form, "/Home/rename", new_pagename="Start")
        pause.wait()
        pause.kill_the_worker()
        assert "The change was interrupted" in renamed.result().text
    assert wiki.git("ls-files") == "home.md"
    wiki.assert_sound()


@pytest.mark.one_machine
def test_what_a_crash_left_behind_is_committed_on_waking(wiki):
    wiki.commit({"emptied.md": "was here"})
    (wiki.repo / "emptied.md").write_text("")
    (wiki.repo / "home.md").write_text("staged text")
    wiki.git("add", "home.md")
    (wiki.repo / "home.md").write_text("newer text")
    (wiki.repo / "new.md").write_text("never added")
    (wiki.repo / "git~1:x.md").write_text("unfit name")
    for lock in ["index.lock", "HEAD.lock", "refs/heads/main.lock"]:
        (wiki.repo / ".git" / lock).touch()

    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    wiki.assert_sound()
    texts = [wiki.git("show", f"HEAD:{name}.md") for name in ("emptied", "home", "new")]
    assert texts == ["was here", "newer text", "never added"]
    assert [file.read_text() for file in wiki.folder.glob("rescued/*/*")] == ["unfit name"]
    assert "+staged text" in wiki.git("log", "--patch")


@pytest.mark.one_machine
def test_the_empty_commit_that_a_killed_worker_leaves_is_removed(wiki):
    wiki.git("hash-object", "-t", "commit", "-w", "--literally", os.devnull)
    assert run_git(wiki.repo, "fsck").returncode != 0
    assert wiki.bearer().get("/").status_code == 200
    wiki.assert_sound()


def test_a_stale_lock_or_a_broken_index_does_not_stop_a_save(wiki):
    client, repo = wiki.sign_in(EDITOR), wiki.working_repo
    (repo / ".git/index").write_bytes(b"torn")
    assert client.save("One", "text").status_code == 302
    for name in ["index", "HEAD", "refs/heads/main", "logs/HEAD", "logs/refs/heads/main"]:
        (repo / f".git/{name}.lock").touch()
        os.utime(repo / f".git/{name}.lock", (0, 0))
    assert client.save("Two", "text").status_code == 302
    assert wiki.git("ls-tree", "--name-only", "HEAD").split() == ["home.md", "one.md", "two.md"]


def test_a_missing_index_drops_no_page_from_the_history(wiki):
    browser, api = wiki.sign_in(EDITOR), wiki.api()
    for write, status in [
        (lambda: browser.save("Waking", "text"), 302),
        (lambda: browser.save("Awake", "text"), 302),
        (lambda: api.put("/pages/Rest", json={"content": "text"}), 201),
    ]:
        (wiki.repo / ".git/index").unlink()
        assert write().status_code == status
        wiki.assert_sound()
    assert wiki.git("log", "--diff-filter=D") == ""
    assert len(wiki.git("ls-tree", "--name-only", "HEAD").split()) == 4


@pytest.mark.parametrize(
    "name", [".gitignore", ".GIT", ".gitattributes ", ".git\u200cmodules", "git~1", ".git :x"]
)
def test_an_upload_cannot_take_a_name_that_git_obeys(wiki, name):
    client = wiki.sign_in(EDITOR)
    assert client.upload("Home", name, b"*").status_code == 400
    client.upload("Home", "a.txt", b"*")
    assert client.send_form("/Home/attachment/a.txt", new_filename=name).status_code == 400
    assert wiki.git("ls-files").split() == ["home.md", "home/a.txt"]


def test_odd_names_and_messages_leave_the_repository_sound(wiki):
    client = wiki.sign_in(EDITOR)
    for page in ["*", ":x", "[a]", "Zoë/山田", 'a"b']:
        assert client.save(page, f"text of {page}", "odd\0\x1b message").status_code == 302
        assert wiki.git("show", f"HEAD:{page.lower()}.md") == f"text of {page}"
    for page in ["!", "x" * 300, "git~1:x", "git~1 :x/y"]:
        refused = client.save(page, "kept")
        assert (refused.status_code, html(refused).textarea.text.strip()) == (400, "kept")
    assert client.get("/-/changelog/feed.rss").status_code == 200
    wiki.assert_sound()


def test_a_right_lost_while_the_body_arrives_is_lost_for_that_request(gateway, wiki):
    with begin_save(wiki, "Page", "content=tex", length=12) as connection:
        gateway.flush_log()
        gateway.cli("token", "revoke", gateway.listing("token", "list", wiki.slug)[0]["id"])
        connection.sendall(b"t")
        assert connection.recv(12) == b"HTTP/1.1 401"
    assert not (wiki.repo / "page.md").exists()


def test_a_slow_read_holds_up_neither_writes_nor_other_reads(wiki):
    client = wiki.sign_in(EDITOR)
    client.get("/")
    (stuck,) = wiki.workers()
    stuck.suspend()
    with ThreadPoolExecutor() as pool:
        # Two reads of one page would share a render.
        reads = [pool.submit(client.get, path) for path in ("/-/index", "/-/changelog")]
        wait_for(lambda: any(read.done() for read in reads), "a second worker")
        assert client.save("Page", "text").status_code == 302
        assert not all(read.done() for read in reads)
        stuck.resume()


def test_the_text_of_a_save_is_handed_back_when_an_upstream_is_down(gateway):
    wiki = gateway.new_wiki("--upstream", f"http://127.0.0.1:{free_port()}")
    failed = wiki.sign_in(EDITOR).save("Page", "kept")
    assert (failed.status_code, html(failed).textarea.text.strip()) == (502, "kept")
