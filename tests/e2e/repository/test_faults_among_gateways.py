"""Nothing acknowledged is lost, and no history forks, whatever happens to three gateways."""

import collections
import contextlib
import itertools
import os
import random
import re
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from harness.agents import git_url
from harness.engines import S3, Platform, Postgres
from harness.fleet import Fleet, through
from harness.gateway import Wiki
from harness.git_servers import https_server
from harness.machine import is_gone, wait_for
from harness.repositories import git
from harness.tls import CA
from harness.writers import mirror_writer, writers

FAULTS = int(os.environ.get("FAULT_COUNT", "4"))
SEED = int(os.environ.get("FAULT_SEED", "1"))


def kill_and_wipe(fleet, gateway, dice):
    children = gateway.descendants()
    gateway.stop(signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, children)), "its children")
    shutil.rmtree(gateway.data)
    gateway.start()


def pause_in_a_write(fleet, gateway, dice):
    """Just before its pack is stored, or just before it swaps the head."""
    relay, marker = dice.choice([(gateway.storage, b"PUT "), (gateway.database, b"refs/heads/")])
    relay.hold(marker)
    assert relay.holds.wait(120)
    gateway.process.send_signal(signal.SIGSTOP)
    try:
        if dice.random() < 0.5:
            relay.release()
        # Its lock lapses after 5 seconds, and others then write past it.
        time.sleep(dice.choice([0.5, 6.5]))
    finally:
        relay.release()
        gateway.process.send_signal(signal.SIGCONT)


def restart_postgres(fleet, gateway, dice):
    fleet.platform.postgres.stop(dice.choice([signal.SIGQUIT, signal.SIGINT]))
    time.sleep(dice.uniform(0, 1))
    fleet.platform.postgres.start()


def cut_off_storage(fleet, gateway, dice):
    with contextlib.ExitStack() as stack:
        for one in dice.choice([[gateway], fleet.gateways]):
            stack.enter_context(one.storage.cut())
        time.sleep(dice.uniform(0.5, 2.5))


def test_faults_under_writes_by_every_way_in_lose_nothing(tmp_path):
    dice, stop = random.Random(SEED), threading.Event()
    acknowledged, heads = [], collections.defaultdict(set)
    with contextlib.ExitStack() as stack:
        postgres = stack.enter_context(contextlib.closing(Postgres()))
        platform = Platform(postgres, stack.enter_context(contextlib.closing(S3())))
        remote = stack.enter_context(https_server(tmp_path))
        CA.cert_pem.write_to_path(tmp_path / "root.pem")
        tables = (
            "[limits]\nwrites_per_minute = 999999\n[mirror]\npull_seconds = 1\n"
            f'[outbound]\nallow = ["127.0.0.1"]\nca_file = "{tmp_path}/root.pem"'
        )
        fleet = stack.enter_context(Fleet(tmp_path, 3, platform, tables=tables)).start()
        # The editor's writes to the second go through an excerpt. The third has only pushes, and
        # the fourth only its mirror's pulls.
        wikis = [fleet.first.new_wiki() for _ in range(4)]
        wikis[1].commit({"hidden.md": "untouched"})
        fleet.first.cli("protect", wikis[1].slug, "Hidden")

        def keep_writing(wiki, write):
            pauses = random.Random(f"{SEED} {wiki.slug} {write.__name__}")
            for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                name = f"{write.__name__}{number}"
                with contextlib.suppress(httpx.TransportError):
                    if file := write(name, f"{name} " * 200 + "end\n"):
                        # A pull is acknowledged some calls later.
                        name = Path(file).stem if write.__name__ == "pull" else name
                        acknowledged.append((wiki, write.__name__, file, f"{name} " * 200 + "end"))
                stop.wait(pauses.uniform(0.2, 1.5))

        def keep_reading(wiki, api):
            """Every commit that anyone is shown must stay in the history."""
            while not stop.wait(0.2):
                with contextlib.suppress(httpx.TransportError):
                    if (answer := api.get("/changelog?limit=1")).is_success:
                        heads[wiki].add(re.search("[0-9a-f]{40}", answer.text)[0])

        def writes_go_on():
            done = len(acknowledged)
            wait_for(lambda: len(acknowledged) > done + 3, "writes to go on", 120)

        work = [(keep_writing, wiki, one) for wiki in wikis[:2] for one in writers(wiki)]
        work += [(keep_writing, wikis[2], writers(wikis[2])[-1])]
        work += [(keep_writing, wikis[3], mirror_writer(wikis[3], remote))]
        work += [(keep_reading, wiki, wiki.api()) for wiki in wikis]
        kinds = [kill_and_wipe, pause_in_a_write, restart_postgres, cut_off_storage]
        with ThreadPoolExecutor(len(work)) as pool:
            jobs = [pool.submit(*one) for one in work]
            try:
                for fault in dice.sample((kinds * FAULTS)[:FAULTS], FAULTS):
                    writes_go_on()
                    time.sleep(dice.uniform(0, 0.3))
                    fault(fleet, dice.choice(fleet.gateways), dice)
                    fleet.wait_until_ready()
                wait_for(lambda: len({one[1] for one in acknowledged}) == 8, "every way in", 120)
            finally:
                stop.set()
            for job in jobs:
                job.result()

        fresh = fleet.add().start()
        for wiki in wikis:
            token = wiki.token()
            for gateway in fleet.gateways:
                api = through(gateway, wiki.api(token))
                api.put(f"/pages/Last{gateway.port}", json={"content": "x"}).raise_for_status()
            url = git_url(wiki, token).replace(f":{fleet.port}", f":{fresh.port}")
            git(tmp_path, "clone", url, clone := tmp_path / wiki.slug)
            for repo in (clone, Wiki(fresh, wiki.slug).folder / "repo"):
                git(repo, "fsck", "--strict", "--full")
            assert git(clone, "rev-parse", "HEAD") == wiki.git("rev-parse", "HEAD")
            assert git(clone, "rev-list", "--merges", "HEAD") == ""
            assert set() != heads[wiki] <= set(git(clone, "rev-list", "HEAD").split())
            history = git(clone, "log", "--patch", "--", "again.md")
            for _, way, file, text in (one for one in acknowledged if one[0] is wiki):
                assert text in (history if way == "overwrite" else (clone / file).read_text())
        assert wikis[1].git("log", "--format=%s", "--", "hidden.md") == "By the operator"
        overtaken = fleet.events("a write was overtaken")
    ways = collections.Counter(way for _, way, _, _ in acknowledged)
    print(f"{FAULTS} faults; {len(overtaken)} writes overtaken; acknowledged: {dict(ways)}")
