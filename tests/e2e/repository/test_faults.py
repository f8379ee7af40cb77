"""Nothing acknowledged is lost: under SIGKILL, on a full disk, or beside a corrupt wiki."""

import contextlib
import itertools
import os
import random
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest

from harness.agents import Clone
from harness.gateway import EDITOR, OWNER
from harness.machine import is_gone, small_disk, wait_for
from harness.repositories import git
from harness.writers import writers

KILLS = int(os.environ.get("FAULT_KILLS", "9"))
SEED = int(os.environ.get("FAULT_SEED", "1"))


def running_in(folder):
    found = psutil.process_iter(["cwd"])
    return [one for one in found if (one.info["cwd"] or "").startswith(str(folder))]


def kill_one(find, dice):
    """One that is found may be on its way out already, after an earlier kill."""
    place = dice.random()
    while True:
        found = wait_for(find, "a process to kill")
        with contextlib.suppress(psutil.NoSuchProcess):
            return found[int(place * len(found))].kill()


def test_sigkill_under_mixed_writes_loses_nothing(make_gateway):
    gateway, dice = (
        make_gateway(tables="[limits]\nwrites_per_minute = 999999").start(),
        random.Random(SEED),
    )
    wikis, acknowledged, stop = [gateway.new_wiki(), gateway.new_wiki()], [], threading.Event()

    def keep_writing(wiki, write):
        pauses = random.Random(f"{SEED} {wiki.slug} {write.__name__}")
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            name = f"{write.__name__}{number}"
            with contextlib.suppress(httpx.TransportError):
                if file := write(name, f"{name} " * 200 + "end\n"):
                    acknowledged.append((wiki, write.__name__, file, f"{name} " * 200 + "end"))
            stop.wait(pauses.uniform(0.05, 0.5))

    def browser_writes():
        return sum(way in ("save", "overwrite", "upload") for _, way, _, _ in acknowledged)

    # Among other writers a push is nearly always behind, so one wiki has only pushes.
    quiet = gateway.new_wiki()
    # The editor's writes to this one all go through an excerpt.
    wikis[1].commit({"hidden.md": "untouched"})
    gateway.cli("protect", wikis[1].slug, "Hidden")
    work = [(wiki, one) for wiki in wikis for one in writers(wiki)] + [(quiet, writers(quiet)[-1])]
    with ThreadPoolExecutor(len(work)) as pool:
        jobs = [pool.submit(keep_writing, *one) for one in work]
        try:
            victims = (["worker", "launcher", "gateway"] * KILLS)[:KILLS]
            for victim in dice.sample(victims, KILLS):
                done = browser_writes()
                wait_for(lambda done=done: browser_writes() > done + 1, "writes to go on")
                time.sleep(dice.uniform(0, 0.3))
                if victim == "gateway":
                    children = gateway.descendants()
                    gateway.stop(signal.SIGKILL)
                    wait_for(lambda these=children: all(map(is_gone, these)), "its children")
                    gateway.start()
                elif victim == "launcher":
                    kill_one(gateway.launchers, dice)
                else:
                    kill_one(dice.choice([wikis[0].workers, gateway.excerpt_workers]), dice)
        finally:
            stop.set()
        for job in jobs:
            job.result()

    gateway.restart()
    wikis.append(quiet)
    for wiki in wikis:
        assert all(write(f"last{write.__name__}", "text") for write in writers(wiki))
    assert gateway.stop() == 0
    for wiki in wikis:
        wiki.assert_sound()
        history = wiki.git("log", "--patch", "--", "again.md")
        for _, way, file, text in (one for one in acknowledged if one[0] is wiki):
            assert text in (history if way == "overwrite" else (wiki.repo / file).read_text())
    assert wikis[1].git("log", "--format=%s", "--", "hidden.md") == "By the operator"
    assert gateway.platform or gateway.sql("PRAGMA integrity_check") == [("ok",)]
    assert running_in(gateway.data) == []
    ways = [way for _, way, _, _ in acknowledged]
    assert set(ways) == {"save", "overwrite", "upload", "rest", "mcp", "accept", "push"}
    print(f"{KILLS} kills; acknowledged:", {way: ways.count(way) for way in set(ways)})


@pytest.mark.one_machine
def test_a_full_disk_gives_a_clear_error_and_damages_nothing(make_gateway):
    gateway = make_gateway()
    with small_disk(gateway.data) as (gateway.wrapper, data):
        wiki, asleep = gateway.start().new_wiki(), gateway.new_wiki("--visibility", "public")
        editor, api, manager = wiki.sign_in(EDITOR), wiki.api(), gateway.manager(OWNER)
        clone = Clone(wiki)
        assert editor.save("Page", "before").status_code == 302
        clone.git("pull")
        revision = api.get("/pages/Page").json()["revision"]
        with open(data / "filler", "wb", buffering=0) as filler, contextlib.suppress(OSError):
            while filler.write(bytes(1 << 20)):
                pass

        for refused in [
            editor.save("Page", "words to keep"),
            editor.upload("Page", "large.bin", bytes(1 << 20)),
            api.put("/pages/Page", json={"content": "after", "revision": revision}),
            manager.post("/api/wikis", json={"slug": "third"}),
        ]:
            assert refused.status_code == 507
            assert "disk is full" in refused.text
        assert "words to keep" in editor.save("Page", "words to keep").text
        assert "507" in clone.commit({"pushed.md": "text"}).refused()
        assert "before" in editor.get("/Page").text
        assert api.get("/pages/Page").json()["content"] == "before\n"
        assert asleep.anonymous().get("/Home").status_code == 507

        (data / "filler").unlink()
        clone.push()
        assert editor.save("Page", "after").status_code == 302
        assert manager.post("/api/wikis", json={"slug": "third"}).status_code == 201
        wait_for(lambda: asleep.anonymous().get("/Home").status_code == 200, "the other to wake")
        assert gateway.stop() == 0
        subprocess.run(["cp", "-a", f"{data}/.", gateway.data], check=True)
    wiki.assert_sound()
    assert git(wiki.repo, "show", "HEAD:page.md") == "after"
    assert gateway.sql("PRAGMA integrity_check") == [("ok",)]


@pytest.mark.one_machine
def test_a_corrupt_wiki_leaves_the_others_running(make_gateway):
    gateway = make_gateway()
    sound, *broken = [gateway.new_wiki("--visibility", "public") for _ in range(4)]
    (broken[0].folder / "wiki.db").write_text("not a database " * 999)
    (broken[1].repo / ".git/HEAD").write_bytes(bytes(40))
    for file in broken[2].repo.glob(".git/objects/??/*"):
        file.chmod(0o600)
        file.write_text("garbage")
    gateway.start()
    # Otterwiki cannot start without its database or its HEAD. It starts without its objects.
    for wiki, changelog, file in zip(broken, [503, 503, 500], [503, 503, 404], strict=True):
        assert wiki.anonymous().get("/api/v1/pages").status_code == 500
        assert wiki.anonymous().get("/-/changelog").status_code == changelog
        assert wiki.anonymous().get("/Home/a.png").status_code == file
    assert sound.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert sound.api().get("/pages/Page").status_code == 200
    assert gateway.anonymous().get("/readyz").status_code == 200
