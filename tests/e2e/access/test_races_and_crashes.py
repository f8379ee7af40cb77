"""Rules, links and decisions change together with the pages, whatever runs or dies meanwhile."""

import contextlib
import fcntl
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from harness.machine import is_gone, wait_for
from harness.pause import Pause
from harness.protection import (
    CONTRIBUTOR,
    INSIDER,
    OUTSIDER,
    PAY,
    SECRET,
    RuledWiki,
    written,
)

pytestmark = pytest.mark.one_machine


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


@contextlib.contextmanager
def locked(wiki):
    """Holds the wiki's lock. Yields a function that lists the processes which wait for it."""
    folder = os.open(wiki.folder, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    inode = f":{os.fstat(folder).st_ino}"

    def waiting():
        rows = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
        return [int(row[5]) for row in rows if row[1] == "->" and row[6].endswith(inode)]

    try:
        yield waiting
    finally:
        os.close(folder)


def test_changes_to_rules_and_links_wait_for_the_wikis_lock(gateway, wiki):
    wiki.hide()
    commands = [
        ("protect", "Open"),
        ("unprotect", "HR"),
        ("share", "Home"),
        ("wiki set", "--agent-instructions", "Home"),
    ]
    with ThreadPoolExecutor(len(commands)) as pool, locked(wiki) as waiting:
        running = [pool.submit(wiki.cli, *command) for command in commands]

        def have_all_arrived():
            others = set(waiting()) - {gateway.process.pid}
            return len(others) + sum(one.done() for one in running) == len(commands)

        wait_for(have_all_arrived, "the commands")
        assert [one.done() for one in running] == [False] * len(commands)
    assert all(one.exception() is None for one in running)
    assert (wiki.names(), len(wiki.links())) == ({"open", "home"}, 1)


def test_a_write_that_waited_for_the_lock_is_held_to_the_first_rule(gateway, wiki):
    wiki.write({"Plan": "Soon private."}, OUTSIDER)
    head = wiki.head()
    with ThreadPoolExecutor(1) as pool:
        try:
            with locked(wiki) as waiting:
                late = pool.submit(wiki.try_rename, "Plan", "Taken", OUTSIDER)
                wait_for(waiting, "the write to wait")
                # A stopped process leaves the queue, so the command is sure to come first.
                gateway.process.send_signal(signal.SIGSTOP)
                wait_for(lambda: not waiting(), "the gateway to stop")
            wiki.cli("protect", "Plan")
        finally:
            gateway.process.send_signal(signal.SIGCONT)
    # It was judged when there was no rule, so it is sent back to be made again.
    assert (late.result().status_code, late.result().json()["error"]) == (503, "The wiki is busy")
    assert (wiki.head(), wiki.names()) == (head, {"plan"})


def test_a_backup_has_each_wikis_access_as_it_was_with_the_pages(make_gateway, tmp_path):
    gateway = make_gateway().start()
    first, ruled, closed = (RuledWiki.create(gateway) for _ in range(3))
    ruled.hide()
    closed.write({"Drafts/Essay": "To be finished.", "Flyer": "Come along."})
    token, link = closed.token("--folder", "Drafts"), closed.cli("share", "Flyer")
    number = closed.propose(written("Idea", "More leave."))
    with ThreadPoolExecutor(1) as pool, locked(first) as waiting:
        backup = pool.submit(gateway.cli, "backup", tmp_path / "backup")
        wait_for(lambda: set(waiting()) - {gateway.process.pid}, "the backup to reach a wiki")
        ruled.rename("HR", "People")
        ruled.hide("Board")
        closed.cli("wiki set", "--visibility", "private")
        closed.cli("revoke", OUTSIDER)
        closed.rename("Drafts", "Writing")
        closed.rename("Flyer", "Poster")
        closed.write({"Drafts/Diary": SECRET, "Flyer": SECRET})
        closed.decide(number).raise_for_status()
    backup.result()

    (fresh := make_gateway()).cli("restore", tmp_path / "backup", "--keep-credentials")
    ruled, closed = RuledWiki(fresh.start(), ruled.slug), RuledWiki(fresh, closed.slug)
    assert ruled.text("People/Pay", INSIDER) == ruled.text("Board/Pay", INSIDER) == PAY
    ruled.assert_secrets_kept()
    assert closed.anonymous().get("/api/v1/pages").status_code == 401
    assert not fresh.listing("explain", closed.slug, OUTSIDER)["permissions"]
    assert closed.pages(token) == {"writing/essay"}
    assert "Come along." in closed.anonymous().open(f"/flyer?{link.partition('?')[2]}").text
    assert closed.proposal(number)["status"] == "accepted"


def kill_in(wiki, write, has_landed):
    """The gateway dies just before it moves the branch, or just after, and is started again."""
    gateway, head, lock = wiki.gateway, wiki.head(), wiki.repo / ".git/refs/heads/main.lock"
    # git moves a branch by giving this file the branch's name.
    fault = "/^(rename|link):delay_exit=60s" if has_landed else "%file:signal=KILL"
    command = ["strace", "-f", "-o", os.devnull, "-P", lock, "-e", f"inject={fault}"]
    command += ["-p", str(gateway.process.pid)]
    with ThreadPoolExecutor(1) as pool, subprocess.Popen(command, stderr=subprocess.PIPE) as tracer:
        try:
            assert b"attached" in tracer.stderr.readline()
            answer = pool.submit(write)
            wait_for(lambda: answer.done() or wiki.head() != head, "the write")
        finally:
            gateway.process.kill()
            tracer.kill()
    gateway.stop()
    has_moved = wiki.head() != head
    # Recovery would wait for it to be two seconds old.
    lock.unlink(missing_ok=True)
    gateway.start()
    assert isinstance(answer.exception(), httpx.TransportError)
    assert has_moved == has_landed


@pytest.mark.parametrize("has_landed", [False, True])
def test_after_a_kill_in_a_rename_all_is_where_the_pages_are(gateway, has_landed):
    wiki = RuledWiki.create(gateway, "private")
    wiki.hide(
        pages={"HR/Pay": PAY, "Flyer": "Come along.", "Flyer/Back": "A map.", "Agents": "Obey."}
    )
    wiki.cli("wiki set", "--agent-instructions", "Agents")
    link, token = wiki.cli("share", "Flyer"), wiki.token("--folder", "Flyer")
    renames = [("Flyer", "Poster"), ("HR", "People"), ("Agents", "Robots")]
    batch = {"changes": [{"action": "rename", "path": a, "new_path": b} for a, b in renames]}
    kill_in(wiki, lambda: wiki.rest().post("/batch", json=batch), has_landed)

    page, vacant = ("poster", "flyer") if has_landed else ("flyer", "poster")
    assert wiki.put(vacant, SECRET).status_code == 201
    assert "Come along." in wiki.anonymous().open(link).text
    assert wiki.pages(token) == {page, f"{page}/back"}
    assert "Obey." in wiki.rest(OUTSIDER).get("/instructions").text
    assert len(wiki.pages(INSIDER) - wiki.pages(OUTSIDER)) == 1
    wiki.assert_sound()


@pytest.mark.parametrize("has_landed", [False, True])
def test_after_a_kill_in_an_acceptance_the_proposal_says_what_happened(wiki, has_landed):
    number = wiki.propose(written("Idea", "More leave."))
    kill_in(wiki, lambda: wiki.decide(number), has_landed)
    assert wiki.decide(number, verdict="reject").status_code == (409 if has_landed else 200)
    outcome = ("accepted", "More leave.") if has_landed else ("rejected", None)
    assert (wiki.proposal(number)["status"], wiki.text("Idea")) == outcome


def test_a_crashed_write_on_a_damaged_base_is_judged_with_its_writers_rights(make_gateway):
    gateway = make_gateway().start()
    wikis = {who: RuledWiki.create(gateway) for who in (INSIDER, OUTSIDER, CONTRIBUTOR, "unknown")}
    bases, pauses = {}, []
    with ThreadPoolExecutor(len(wikis)) as pool:
        try:
            for who, wiki in wikis.items():
                wiki.write({"Policy": "Be kind."})
                wiki.cli("protect", "Policy", "--writers", INSIDER)
                wiki.commit({"latest.md": "In the commit that will be damaged."})
                bases[who] = wiki.head()
                if who != "unknown":
                    pauses.append(Pause(wiki))
                    pool.submit(wiki.browser(who).save, "Note", "Half saved.")
            for pause in pauses:
                pause.wait()
        finally:
            processes = gateway.descendants()
            gateway.stop(signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, processes)), "the workers to end")
    for pause in pauses:
        pause.pipe.unlink()
    # An earlier release's note does not say whose write it is.
    (wikis["unknown"].folder / "transaction").write_text(f"{bases['unknown']} refs/heads/main\n")
    for who, wiki in wikis.items():
        if who != CONTRIBUTOR:
            (wiki.repo / "policy.md").write_text("Be rude.")
        commit = wiki.repo / ".git/objects" / bases[who][:2] / bases[who][2:]
        commit.unlink()
        commit.touch()

    gateway.start()
    for who, page, text, refused in [
        (INSIDER, "Policy", "Be rude.", None),
        (OUTSIDER, "Policy", "Be kind.", "Be rude."),
        ("unknown", "Policy", "Be kind.", "Be rude."),
        (CONTRIBUTOR, "Note", None, "Half saved."),
    ]:
        wiki = wikis[who]
        wiki.write({"After": "The wiki takes writes again."})
        assert wiki.text(page) == text, who
        if refused:
            (rescued,) = (wiki.folder / "rescued").rglob(f"{page.lower()}.md")
            assert rescued.read_text().strip() == refused
        wiki.assert_sound()


def test_recovery_does_not_take_a_refused_commit_for_the_wikis_last(make_gateway):
    gateway = make_gateway().start()
    wikis = {is_in_an_excerpt: RuledWiki.create(gateway) for is_in_an_excerpt in (False, True)}
    for is_in_an_excerpt, wiki in wikis.items():
        wiki.hide()
        if is_in_an_excerpt:
            wiki.cli("protect", "Board")
        wiki.assert_refused(lambda wiki=wiki: wiki.try_rename("HR/Pay", "Pay", INSIDER), 403)
    gateway.stop()
    for wiki in wikis.values():
        (wiki.repo / ".git/refs/heads/main").write_text("")
    gateway.start()
    for wiki in wikis.values():
        assert wiki.text("HR/Pay") == PAY
        wiki.assert_secrets_kept()
